"""Plays the shop's visitors. Those on a phone care about shipping, and many just leave."""

import argparse
import random
import re
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

BUYS = {
    "phone": {"none": 0.05, "shipping": 0.3, "coupon": 0.15},
    "desktop": {"none": 0.12, "shipping": 0.13, "coupon": 0.2},
}
_LEAVES = 0.25


def visit(shop: str, rng: random.Random) -> bool:
    """One visitor, and whether they bought."""
    browser = build_opener(ProxyHandler({}), HTTPCookieProcessor())
    device = rng.choice(list(BUYS))
    for _ in range(3):
        with browser.open(f"{shop}/?device={device}") as page:
            (offer,) = re.findall(r'data-offer="(\w+)"', page.read().decode())
        if rng.random() < BUYS[device][offer]:
            browser.open(f"{shop}/buy", b"").close()
            return True
        if rng.random() < _LEAVES:
            break
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shop", default="http://127.0.0.1:8080")
    parser.add_argument("--visitors", type=int, default=10_000)
    given, rng, orders = parser.parse_args(), random.Random(), 0
    for number in range(1, given.visitors + 1):
        orders += visit(given.shop, rng)
        if number % 1000 == 0:
            print(f"{number:,} visitors, {orders:,} orders", flush=True)


if __name__ == "__main__":
    main()
