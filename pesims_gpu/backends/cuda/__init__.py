from ...errors import BackendError


def open_cuda(d):
    raise BackendError("no")
