"""Sends one request to a running gateway."""

import json
import socket
from pathlib import Path
from typing import Any

from gateway.admin.messages import SOCKET_NAME, Request, socket_address
from gateway.errors import Failure

_ANSWER_TIME = 60.0
# The gateway bounds each logout by the config's timeouts, which a client cannot know.
_LOGOUT_ANSWER_TIME = 3600.0


class AdminError(Failure):
    """The gateway cannot be reached, or has refused the request."""


def ask(state_dir: Path, request: Request) -> dict[str, Any]:
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(_LOGOUT_ANSWER_TIME if request.command in ("logout", "upgrade") else _ANSWER_TIME)
        try:
            with socket_address(state_dir / SOCKET_NAME) as address:
                sock.connect(address)
            sock.sendall(request.encode())
            with sock.makefile("rb") as file:
                reply: dict[str, Any] = json.loads(file.readline())
        except (FileNotFoundError, ConnectionRefusedError):
            raise AdminError(
                f"the gateway is not running: nothing listens on {state_dir / SOCKET_NAME}"
            ) from None
        except PermissionError:
            raise AdminError(
                f"permission denied for {state_dir}; run this as the gateway's user or root"
            ) from None
        except TimeoutError:
            raise AdminError("the gateway did not answer in time") from None
        except (ConnectionError, ValueError):
            raise AdminError("the gateway closed the connection before it answered") from None
        except OSError as error:
            raise AdminError(f"cannot reach the gateway in {state_dir}: {error.strerror or error}") from None
    if "error" in reply:
        raise AdminError(reply["error"])
    return reply
