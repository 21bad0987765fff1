"""Where InfluxDB is, and synchronous writes to it: 1.x's path, and the v2 path of 2.x, 3.x and others."""

import argparse
import base64
import contextlib
import os
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from fogtrail.errors import InputError, RunError
from fogtrail.files.text import read_text
from fogtrail.site_copy import without_secrets

DATABASE = "fogtrail"
_TIMEOUT_MS = 20_000


@dataclass(frozen=True)
class Influx:
    """With a token or an organisation it takes the v2 path, where `database` is the bucket."""

    url: str
    database: str = DATABASE
    org: str | None = None
    token: str | None = field(default=None, repr=False)
    username: str | None = None
    password: str | None = field(default=None, repr=False)


def add_influx_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("InfluxDB")
    group.add_argument("--influx", metavar="URL", help="its address, such as http://localhost:8086")
    group.add_argument(
        "--influx-bucket", metavar="NAME", help=f"the bucket or database (default: {DATABASE})"
    )
    group.add_argument("--influx-org", metavar="NAME", help="the organisation, for 2.x")
    group.add_argument("--influx-token-file", metavar="FILE", type=Path, help="or else set INFLUX_TOKEN")


def influx_from(args: argparse.Namespace, default_url: str | None = None) -> Influx | None:
    """What the command line and the environment say; None if there is no address."""
    url = args.influx or default_url
    if not url:
        return None
    url = url if "://" in url else f"http://{url}"
    try:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError
    except ValueError:
        raise InputError(
            without_secrets(url), "is not InfluxDB's address", "Write it as http://host:8086."
        ) from None
    token = (
        read_text(args.influx_token_file, 1) if args.influx_token_file else os.environ.get("INFLUX_TOKEN", "")
    )
    token = token.strip()
    if not (token.isascii() and token.isprintable()) or (args.influx_token_file and not token):
        place = args.influx_token_file or "INFLUX_TOKEN"
        raise InputError(place, "does not hold one token", "Put the token there, alone on one line.")
    return Influx(
        without_secrets(url).rstrip("/"),
        args.influx_bucket or os.environ.get("INFLUX_BUCKET") or DATABASE,
        args.influx_org or os.environ.get("INFLUX_ORG"),
        token or None,
        unquote(parts.username or "") or os.environ.get("INFLUX_USERNAME"),
        unquote(parts.password or "") or os.environ.get("INFLUX_PASSWORD"),
    )


class InfluxError(RunError):
    """A request that failed. `status` is HTTP's, or 0 if there was no answer."""

    def __init__(self, influx: Influx, status: int, detail: str, retry_after_s: float | None = None) -> None:
        fixes = {
            0: "Start it, or check the address.",
            401: "Check INFLUX_TOKEN or, for 1.x, INFLUX_USERNAME and INFLUX_PASSWORD.",
            403: "Give that token or user the right to write there.",
            404: "Check the address, --influx-org and --influx-bucket; on 2.x, create the bucket.",
            429: "Wait, then try again: it limits how fast it takes requests.",
        }
        cause = f"InfluxDB answered {status}: {detail.strip()[:300]}" if status else f"no answer ({detail})"
        super().__init__(influx.url, cause, fixes.get(status, "Read its log."))
        self.status, self.detail, self.retry_after_s = status, detail, retry_after_s

    @property
    def is_rate_limit(self) -> bool:
        return self.status == 429 or (self.status == 503 and self.retry_after_s is not None)


class CannotDeleteError(InfluxError):
    """The server has no way to delete some points and keep the others, as with InfluxDB 3."""


class InfluxClient:
    """A client of InfluxDB's HTTP API. Every call blocks, and raises `InfluxError`."""

    def __init__(self, influx: Influx) -> None:
        # It costs 25 MB and a third of a second.
        from influxdb_client import InfluxDBClient

        self.influx = influx
        self._v2 = bool(influx.token or influx.org)
        header = f"Token {influx.token}" if influx.token else None
        if influx.username and not header:
            header = (
                "Basic " + base64.b64encode(f"{influx.username}:{influx.password or ''}".encode()).decode()
            )
        self._headers = {"Authorization": header} if header else {}
        self._client = InfluxDBClient(influx.url, timeout=_TIMEOUT_MS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def write(self, lines: list[str]) -> None:
        """The lines' times are in nanoseconds."""
        influx, body = self.influx, "\n".join(lines)
        if self._v2:
            with self._or_else_1x():
                self._post("/api/v2/write", {"org": influx.org, "bucket": influx.database}, body)
                return
        self._post("/write", {"db": influx.database}, body)

    def create_database(self) -> bool:
        """False where it is not ours to create."""
        if not self._v2:
            name = self.influx.database.replace("\\", "\\\\").replace('"', '\\"')
            self.query(f'CREATE DATABASE "{name}"')
        return not self._v2

    def query(self, statement: str) -> list[dict[str, Any]]:
        """The series that an InfluxQL statement gives."""
        answer = self._post("/query", {"db": self.influx.database, "q": statement, "epoch": "ns"}, None)
        results = answer.get("results", []) if isinstance(answer, dict) else []
        for result in results:
            if "error" in result:
                raise InfluxError(self.influx, 400, result["error"])
        return [series for result in results for series in result.get("series", [])]

    def lacks(self, trial: str) -> bool:
        """True only if the server says so. Some cannot be asked, and a token may only allow writing."""
        statement = f'SELECT "name" FROM "trial" WHERE "trial" = \'{trial}\''
        with contextlib.suppress(InfluxError):
            answer = self._post("/query", {"db": self.influx.database, "q": statement}, None)
            return isinstance(answer, dict) and answer.get("results") == [{"statement_id": 0}]
        return False

    def delete(self, trial: str, device: str) -> None:
        if any(mark in trial + device for mark in "\\'\"\n"):
            raise InfluxError(self.influx, 400, "an id cannot hold a quote or a backslash")
        try:
            self._delete(trial, device)
        except InfluxError as error:
            # A server that has the route names the bucket, organisation or database that it lacks.
            is_missing = re.search("(bucket|organization|database).* not found", error.detail)
            if error.status in (400, 404, 405, 501) and not is_missing:
                raise CannotDeleteError(self.influx, error.status, error.detail) from None
            raise

    def _delete(self, trial: str, device: str) -> None:
        if self._v2:
            with self._or_else_1x():
                span = {"start": "1677-09-22T00:00:00Z", "stop": "2262-04-11T00:00:00Z"}
                body = {**span, "predicate": f'trial="{trial}" AND device="{device}"'}
                self._post("/api/v2/delete", {"org": self.influx.org, "bucket": self.influx.database}, body)
                return
        where = f"WHERE \"trial\" = '{trial}' AND \"device\" = '{device}'"
        self.query(f"DROP SERIES {where}")
        # Some stores answer any query with an empty success.
        if not self.query("SHOW RETENTION POLICIES") or self.query(f"SHOW SERIES {where}"):
            raise InfluxError(self.influx, 501, "this server does not delete series through InfluxQL")

    @contextlib.contextmanager
    def _or_else_1x(self) -> Iterator[None]:
        try:
            yield
        except InfluxError as error:
            # 1.7 and older have no such path; 2.x names what it lacks in JSON.
            if error.status != 404 or "page not found" not in error.detail:
                raise
            self._v2 = False

    def _post(self, path: str, query: dict[str, str | None], body: object) -> Any:
        from influxdb_client.rest import ApiException
        from urllib3.exceptions import HTTPError

        kind = "text/plain; charset=utf-8" if isinstance(body, str) else "application/json"
        try:
            return self._client.api_client.call_api(
                path,
                "POST",
                query_params=[(key, value) for key, value in query.items() if value is not None],
                header_params={**self._headers, "Content-Type": kind},
                body=body.encode() if isinstance(body, str) else body,
                response_type="object",
                _return_http_data_only=True,
            )
        except ApiException as error:
            detail = error.body.decode(errors="replace") if isinstance(error.body, bytes) else error.body
            retry_after_s = _seconds_until((error.headers or {}).get("Retry-After", ""))
            raise InfluxError(
                self.influx, error.status or 0, str(detail or error.reason), retry_after_s
            ) from None
        except (HTTPError, OSError, ValueError) as error:
            cause = getattr(error.__cause__, "strerror", None) or type(error).__name__
            raise InfluxError(self.influx, 0, cause) from None


def _seconds_until(retry_after: str) -> float | None:
    """The header holds seconds, or a date."""
    if re.fullmatch(r"\s*[0-9]{1,9}(\.[0-9]+)?\s*", retry_after):
        return float(retry_after)
    with contextlib.suppress(ValueError, OverflowError):
        return max(0.0, parsedate_to_datetime(retry_after).timestamp() - time.time())
    return None
