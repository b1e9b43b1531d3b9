def write_task(fit, own, inputs):
    return ""
