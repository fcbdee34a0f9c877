"""Access tokens for SASL OAUTHBEARER: from a file, or by OAuth's client credentials grant."""

import asyncio
import json
import re
import ssl
import time
from base64 import b64encode
from collections.abc import Mapping
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.parse import quote_plus, urlencode
from urllib.request import HTTPRedirectHandler, HTTPSHandler, Request, build_opener

from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaError

from lavgrid import InputError
from lavgrid._service import faults_in, read_text
from lavstream.errors import cause_of

ENDPOINT_SECONDS = 10.0
ANSWER_BYTES = 1 << 20

USED_SHARE = 0.5
"""Of a token's life. A connection that is opened with it then lasts for at least the rest."""

_TOKEN = re.compile(r"[\w.~+/-]+=*", re.ASCII)
"""RFC 6750, section 2.1."""


class NoToken(KafkaError):  # type: ignore[misc]
    """No token can be had at present. The text says why, and holds no secret."""


class _Tokens(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, extensions: Mapping[str, str]) -> None:
        self._extensions = dict(extensions)

    def extensions(self) -> dict[str, str]:
        return self._extensions


class TokenFile(_Tokens):
    """A file that another program keeps fresh. It is read at each login.

    Args:
        path: The file.
        extensions: SASL extensions to send with the token.
    """

    def __init__(self, path: str, extensions: Mapping[str, str]) -> None:
        super().__init__(extensions)
        self._path = path

    async def token(self) -> str:
        """The file's token. Raises NoToken if it has none."""
        try:
            with faults_in(self._path):
                text = read_text(self._path).strip()
        except InputError as error:
            raise NoToken(str(error)) from None
        return _checked(text, self._path)


class ClientCredentials(_Tokens):
    """Asks a token endpoint (RFC 6749, section 4.4), and asks again before the token expires.

    Args:
        url: The endpoint.
        login: The client's id and secret.
        scope: What to ask for, or an empty text.
        tls: Whom to trust.
        extensions: SASL extensions to send with the token.
    """

    def __init__(
        self,
        url: str,
        login: tuple[str, str],
        scope: str,
        tls: ssl.SSLContext,
        extensions: Mapping[str, str],
    ) -> None:
        super().__init__(extensions)
        form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
        basic = b64encode(":".join(map(quote_plus, login)).encode()).decode()
        self._url, self._form = url, urlencode(form).encode()
        self._headers = {"Authorization": f"Basic {basic}", "Accept": "application/json"}
        self._opener = build_opener(HTTPSHandler(context=tls), _NoRedirects)
        self._held = "", 0.0
        """The token, and until when it is used. Clients in several threads share it."""

    async def token(self) -> str:
        """A token that is still valid. Raises NoToken if the endpoint gives none."""
        if time.monotonic() >= self._held[1]:
            self._held = await asyncio.to_thread(self._ask)
        return self._held[0]

    def _ask(self) -> tuple[str, float]:
        request, asked = Request(self._url, self._form, self._headers), time.monotonic()
        try:
            with self._opener.open(request, timeout=ENDPOINT_SECONDS) as response:
                answer = json.loads(response.read(ANSWER_BYTES))
            token, seconds = answer["access_token"], float(answer.get("expires_in", 0))
        except HTTPError as error:
            raise NoToken(f"the token endpoint answers {error.code}") from None
        except (OSError, HTTPException) as error:
            reason = error.reason if isinstance(error, URLError) else error
            # Another error's text may quote the endpoint's answer, and so a token.
            cause = cause_of(reason) if isinstance(reason, OSError) else "its answer is not HTTP"
            raise NoToken(f"the token endpoint cannot be reached ({cause})") from None
        except (ValueError, LookupError, TypeError, RecursionError):
            token, seconds = None, 0
        return _checked(token, "the token endpoint's answer"), asked + USED_SHARE * seconds


class _NoRedirects(HTTPRedirectHandler):
    """The secret goes to the given address alone."""

    def redirect_request(self, *_: Any) -> None:
        return None


def _checked(token: object, origin: str) -> str:
    if not isinstance(token, str) or not _TOKEN.fullmatch(token):
        raise NoToken(f"{origin} holds no access token")
    return token
