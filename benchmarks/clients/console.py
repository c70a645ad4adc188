"""The web console, as a browser that has logged on uses it."""

import json
import urllib.request
from typing import Any

from benchmarks.clients.wire import LOOPBACK

_AS_JSON = {"Content-Type": "application/json"}


class Console:
    def __init__(self, port: int, user: str, password: str) -> None:
        self._api = f"http://{LOOPBACK}:{port}/api"
        self._browser = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
        )
        self.ask("logon", name=user, password=password)

    def ask(self, route: str, **form: object) -> list[Any]:
        """POST a form, or GET if there is none. Return each line of JSON in the answer."""
        body = json.dumps(form).encode() if form else None
        request = urllib.request.Request(f"{self._api}/{route}", body, _AS_JSON)
        with self._browser.open(request) as answer:
            return [json.loads(line) for line in answer]
