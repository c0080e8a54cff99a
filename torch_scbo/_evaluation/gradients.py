"""A closure may call `backward()`, which is skipped, but must not rely on the result."""

from torch import Tensor

from .._common.caller import frames, is_users, line, package, warn


def check_unused(gradient: Tensor | None) -> None:
    """Torch and trainers read gradients to clip or clear them, which changes no loss."""
    reader = next(
        frame
        for frame in frames()
        if package(frame) != "torch_scbo" and frame.f_globals.get("__name__") != "torch.overrides"
    )
    if not is_users(reader):
        return
    message = (
        f"SCBO skips backward(), so the .grad that the closure reads{line()} is not this "
        "particle's; for a gradient in the loss, use torch.autograd.grad under torch.enable_grad()"
    )
    if gradient is not None:
        raise RuntimeError(message)
    warn(message)
