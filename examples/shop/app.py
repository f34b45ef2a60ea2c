"""A small web shop that learns which offer to show on each of a visitor's first three pages.

    perp-ope serve
    python examples/shop/app.py
    python examples/shop/users.py

It needs only the standard library and `perp_service`. Each visitor is an episode.
"""

import argparse
import html
import secrets
import time
from contextlib import suppress
from http.cookies import SimpleCookie
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

from perp_service import Client, Live

PAGES = 3
OFFERS = {"none": ("", 10), "shipping": ("Free shipping", 8), "coupon": ("20% off", 5)}
"""Each one's banner, and the margin on a sale that is made with it."""
POLICIES = [
    {"policy": "production", "step": "*", "device": "*", "action": "none"},
    {"policy": "always_coupon", "step": "*", "device": "*", "action": "coupon"},
    {"policy": "phone_shipping", "step": "*", "device": "phone", "action": "shipping"},
    {"policy": "last_chance", "step": "3", "device": "*", "action": "coupon"},
]
_PAGE = """<!doctype html><title>The teapot shop</title><h1>A teapot, 25 coins</h1>
<p data-offer="{offer}"><strong>{banner}</strong></p>
<form method="post" action="/buy"><button>Buy</button></form>
<p><a href="/?device={device}">Look at another</a></p>"""


class ShopPages(BaseHTTPRequestHandler):
    """A real shop would keep a visit in its session store. This one keeps it in a cookie."""

    live: Live

    def do_GET(self) -> None:
        address = urlsplit(self.path)
        if address.path != "/":
            self.send_error(404)
            return
        visitor, began, seen, offer = self._visit()
        device = "phone" if parse_qs(address.query).get("device") == ["phone"] else "desktop"
        if seen < PAGES:
            seen += 1
            offer = self.live.decide(visitor, seen, device, started_at=began) or "none"
        page = _PAGE.format(offer=offer, banner=html.escape(OFFERS[offer][0]), device=device)
        self._answer(page, f"{visitor}|{began!r}|{seen}|{offer}")

    def do_POST(self) -> None:
        visitor, _, seen, offer = self._visit()
        if seen:
            self.live.reward(visitor, seen, OFFERS[offer][1], metrics={"orders": 1}, id="order")
            self.live.end(visitor)
        self._answer("<!doctype html><title>Thank you</title><p>Thank you.</p>", "")

    def log_message(self, format: str, *args: object) -> None:
        pass

    def _visit(self) -> tuple[str, float, int, str]:
        with suppress(KeyError, ValueError):
            cookie = SimpleCookie(self.headers.get("Cookie", ""))["visit"].value
            visitor, began, seen, offer = cookie.split("|")
            if offer in OFFERS:
                return visitor, float(began), int(seen), offer
        return secrets.token_hex(8), time.time(), 0, "none"

    def _answer(self, page: str, visit: str) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.send_header("Set-Cookie", f"visit={visit}; HttpOnly; SameSite=Lax")
        self.end_headers()
        self.wfile.write(page.encode())


def create_experiment(service: str, seconds: float = 5.0, epsilon: float = 0.2) -> str:
    """A visit lasts `seconds` at most, so that the example ends in minutes."""
    with Client(service) as client:
        return client.create_experiment(
            POLICIES,
            name="The teapot shop's offers",
            actions=list(OFFERS),
            horizon=PAGES,
            reward_range=(0, 10),
            return_range=(0, 10),
            epsilon=epsilon,
            holdout=0.1,
            max_episodes=50_000,
            live={"episode_seconds": seconds, "reward_seconds": seconds},
        )


def main() -> None:
    parser = argparse.ArgumentParser(description="The teapot shop.")
    parser.add_argument("--service", default="http://127.0.0.1:8000")
    parser.add_argument("--port", type=int, default=8080)
    given = parser.parse_args()
    experiment = create_experiment(given.service)
    with (
        Live(given.service, experiment, fallback="none") as ShopPages.live,
        ThreadingHTTPServer(("127.0.0.1", given.port), ShopPages) as server,
        suppress(KeyboardInterrupt),
    ):
        print(f"The shop:       http://127.0.0.1:{given.port}/")
        print(f"Its experiment: {given.service}/experiments/{experiment}", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    main()
