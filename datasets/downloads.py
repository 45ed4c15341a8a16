"""Fetching a file, with patience for a server that fails for a while, but none for no network."""

import time
from contextlib import suppress
from urllib.parse import urlsplit

import requests
from urllib3.exceptions import ConnectTimeoutError, InvalidHeader, MaxRetryError, ProxyError
from urllib3.util import Retry

from robustz.helpers.ceilings import require_size
from robustz.helpers.errors import InputError

_CONNECT_TIMEOUT_S, _SILENCE_TIMEOUT_S, _DOWNLOAD_TIMEOUT_S = 5.0, 20.0, 300.0
_ATTEMPTS, _FIRST_PAUSE_S, _LONGEST_PAUSE_S = 5, 0.5, 120.0
_PASSING = (408, 425, 429, 500, 502, 503, 504)
_UNREACHABLE_FOR_S = 60.0

_unreachable_until: dict[str, float] = {}
"""By host, so that the next file does not wait for it again."""


class _PassingError(InputError):
    pause = 0.0
    """What the server asked for."""


class _UnreachableError(Exception):
    """No connection was made."""


def fetch(url: str) -> bytes:
    host = urlsplit(url).netloc.rpartition("@")[2]
    if time.monotonic() >= _unreachable_until.get(host, 0.0):
        try:
            return _with_retries(url)
        except _UnreachableError:
            _unreachable_until[host] = time.monotonic() + _UNREACHABLE_FOR_S
    raise InputError(f"{host} cannot be reached")


def _with_retries(url: str) -> bytes:
    deadline, attempt = time.monotonic() + _DOWNLOAD_TIMEOUT_S, 1
    while True:
        try:
            return _attempt(url, deadline)
        except _PassingError as failure:
            pause = max(failure.pause, _FIRST_PAUSE_S * 2 ** (attempt - 1))
            if pause > _LONGEST_PAUSE_S:
                raise InputError(f"{failure}, and asks to wait {pause:,.0f} s") from None
            if attempt == _ATTEMPTS or time.monotonic() + pause > deadline:
                raise InputError(f"{failure}, at the last of {attempt} attempts") from None
            time.sleep(pause)
            attempt += 1


def _attempt(url: str, deadline: float) -> bytes:
    content, timeouts = bytearray(), (_CONNECT_TIMEOUT_S, _SILENCE_TIMEOUT_S)
    try:
        with requests.get(url, stream=True, timeout=timeouts) as response:
            if not response.ok:
                raise _refusal(response)
            for chunk in response.iter_content(2**14):
                content += chunk
                require_size(len(content), "the download")
                if time.monotonic() > deadline:
                    raise requests.Timeout
    except requests.RequestException as error:
        if _never_connected(error):
            raise _UnreachableError from None
        if isinstance(error, requests.Timeout):
            raise _PassingError("the download timed out") from None
        is_dropped = isinstance(
            error, requests.ConnectionError | requests.exceptions.ChunkedEncodingError
        )
        may_pass = is_dropped and not isinstance(error, requests.exceptions.SSLError)
        kind = _PassingError if may_pass else InputError
        raise kind(f"the download failed ({type(error).__name__})") from None
    return bytes(content)


def _never_connected(error: requests.RequestException) -> bool:
    """An unknown name and a refused connection are kinds of urllib3's timeout."""
    cause = error.args[0] if error.args else None
    return isinstance(cause, MaxRetryError) and isinstance(
        cause.reason, ConnectTimeoutError | ProxyError
    )


def _refusal(response: requests.Response) -> InputError:
    message = f"the server answered {response.status_code} {response.reason}"
    if response.status_code not in _PASSING:
        return InputError(message)
    failure = _PassingError(message)
    with suppress(InvalidHeader):
        failure.pause = Retry().parse_retry_after(response.headers.get("Retry-After", "0"))
    return failure
