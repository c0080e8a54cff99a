import torch


def spike(x):
    return (x > 0).float()


def one_hot(x):
    return torch.nn.functional.one_hot(x.argmax(-1), x.shape[-1]).float()


def errors(logits, labels):
    return (logits.argmax(-1) != labels).float()


def squares(output, target):
    return (output - target).square()


def gradient(criterion, output, *args, **kwargs):
    output = output.clone().requires_grad_()
    criterion(output, *args, **kwargs).backward()
    return output.grad


def raises(output, target):
    if (output < 0).any():
        raise ArithmeticError("negative")
    return squares(output, target)


def fitted(loss, start=(0.0,), steps=400, lr=0.03):
    """The parameter that Adam ends at."""
    theta = torch.tensor(start, requires_grad=True)
    optimizer = torch.optim.Adam([theta], lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(theta).backward()
        optimizer.step()
        schedule.step()
    return theta.tolist()
