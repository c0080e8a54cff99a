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
