"""Reaching the hosts of models: whether we are online, how long to wait, and when to try again."""

import concurrent.futures
import logging
import os
import re
import socket
import threading
import time
import urllib.parse
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from jaxsep.errors import UserError

logger = logging.getLogger(__name__)

T = TypeVar("T")

ANSWER_SECONDS = 8.0
"""For a host to accept a connection. One that does not is taken to mean that we are offline."""
STALL_SECONDS = 30.0
"""For an answer, or its next bytes, unless the hub's timeout variables are set."""
RETRIES = 5
_BUSY = (408, 429, 500, 502, 503, 504)
_MAX_WAIT_SECONDS = 300


class DownloadError(UserError):
    """The message is the cause alone: the caller knows the remedy."""


class NotFound(DownloadError):
    """The host has no such file."""


def persist(url: str, attempt: Callable[[], T], received: Callable[[], int] = int) -> T | None:
    """Tries again while the host is busy or the connection breaks, for as long as bytes arrive."""
    host, most, failures = urllib.parse.urlsplit(url).hostname or url, received(), 0
    while True:
        try:
            return attempt()
        except Exception as error:
            if not _is_from_network(error):
                raise
            response = getattr(error, "response", None)
            status = getattr(response, "status_code", None)
            if status == 416 and received():  # Nothing is left to fetch. The hash will tell.
                return None
            failures, most = 1 if received() > most else failures + 1, max(most, received())
            cause, may_pass = _diagnosis(error, status, host, has_begun=received() > 0)
            if not may_pass or failures > RETRIES:
                kept = f" (the {received() / 1e6:.1f} MB so far are kept)" if received() else ""
                raise (NotFound if status == 404 else DownloadError)(cause + kept) from None
            asked = getattr(response, "headers", {}).get("Retry-After", "")
        wait = min(int(asked), _MAX_WAIT_SECONDS) if asked.isdecimal() else 2 ** (failures - 1)
        logger.info("Trying again in %d s, as %s.", wait, cause)
        time.sleep(wait)


def _is_from_network(error: Exception) -> bool:
    """The hub's client is httpx or httpx2, by its version, and neither raises `OSError`s."""
    return isinstance(error, OSError) or type(error).__module__.startswith(("httpx", "urllib3"))


def _diagnosis(
    error: Exception, status: int | None, host: str, has_begun: bool
) -> tuple[str, bool]:
    """The cause of a failure, and whether it may pass."""
    kind = type(error).__name__
    if status in (401, 403):
        hint = "; a private or gated model on Hugging Face needs HF_TOKEN"
        return f"{host} answered with status {status}{hint}", False
    if status:
        return f"{host} answered with status {status}", status in _BUSY
    if has_begun:
        return "the connection broke", True
    if "CERTIFICATE" in str(error) or kind == "SSLError":
        return f"no trusted connection to {host} can be made", False
    if "Timeout" in kind:
        hint = "HF_HUB_ETAG_TIMEOUT and HF_HUB_DOWNLOAD_TIMEOUT set the seconds to wait"
        return f"{host} cannot be reached in time; {hint}", False
    if kind in ("ProxyError", "ConnectError", "InvalidURL", "InvalidSchema", "MissingSchema"):
        return f"{host} cannot be reached", False
    return "the connection broke", True


def is_offline() -> bool:
    """Whether the user has forbidden downloads, from Hugging Face or anywhere else."""
    from huggingface_hub import constants

    is_set = os.environ.get("HF_HUB_OFFLINE", "").upper() in constants.ENV_VARS_TRUE_VALUES
    return is_set or constants.HF_HUB_OFFLINE


def check_online() -> None:
    """Refuses to go on if the user has forbidden downloads."""
    if is_offline():
        raise DownloadError("HF_HUB_OFFLINE is set")


def check_reachable(url: str) -> None:
    """Fails soon with no network, where the clients would go on trying for minutes.

    It waits in a thread, as a socket's timeout covers neither DNS nor a host's many addresses.
    """
    from requests.utils import get_environ_proxies, prepend_scheme_if_needed, select_proxy

    check_online()
    connected: concurrent.futures.Future[None] = concurrent.futures.Future()

    def connect() -> None:
        try:
            proxy = select_proxy(url, get_environ_proxies(url))
            first = urllib.parse.urlsplit(prepend_scheme_if_needed(proxy, "http") if proxy else url)
            port = first.port or (443 if first.scheme == "https" else 80)
            socket.create_connection((first.hostname or url, port), ANSWER_SECONDS / 3).close()
            connected.set_result(None)
        except (OSError, ValueError) as error:
            connected.set_exception(error)

    threading.Thread(target=connect, daemon=True).start()
    try:
        connected.result(ANSWER_SECONDS)
    except (OSError, ValueError):
        raise DownloadError(
            f"{urllib.parse.urlsplit(url).hostname or url} cannot be reached"
        ) from None


def timeout_of(variable: str) -> float:
    """The seconds that one of the hub's variables sets. Its own default of 10 is too short."""
    from huggingface_hub import constants

    return getattr(constants, variable) if os.environ.get(variable) else STALL_SECONDS


def _endpoint() -> str | None:
    return os.environ.get("HF_ENDPOINT", "").rstrip("/") or None


def hub_url(repo: str, revision: str, file: str) -> str:
    """The address of a file on Hugging Face, or on the mirror that `HF_ENDPOINT` names."""
    from huggingface_hub import hf_hub_url

    return hf_hub_url(repo, file, revision=revision, endpoint=_endpoint())


def in_hub_cache(repo: str, revision: str, file: str) -> Path | None:
    """The copy in Hugging Face's own cache, if another program has fetched the file."""
    from huggingface_hub import try_to_load_from_cache

    found = try_to_load_from_cache(repo, file, revision=revision)
    return Path(found) if isinstance(found, str) else None


def hub_head(url: str) -> Any:
    """The hub's metadata of a file, in one try."""
    from huggingface_hub import get_hf_file_metadata

    return get_hf_file_metadata(url, timeout=timeout_of("HF_HUB_ETAG_TIMEOUT"))


def hub_metadata(url: str) -> tuple[str | None, int]:
    """A file's SHA-256, which the hub gives for large files only, and its size."""
    check_reachable(url)
    found: Any = persist(url, lambda: hub_head(url))
    return found.etag if re.fullmatch("[0-9a-f]{64}", found.etag or "") else None, found.size or 0


def hub_listing(repo: str, revision: str) -> tuple[list[str], str | None]:
    """A repository's files, and the licence on its model card."""
    from huggingface_hub import HfApi

    api, timeout = HfApi(_endpoint()), timeout_of("HF_HUB_ETAG_TIMEOUT")
    info: Any = persist(
        api.endpoint, lambda: api.model_info(repo, revision=revision, timeout=timeout)
    )
    licence = getattr(info.card_data, "license", None)
    names = ", ".join(map(str, licence)) if isinstance(licence, list) else licence
    return [file.rfilename for file in info.siblings or ()], names
