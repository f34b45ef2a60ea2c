"""Remakes the README's picture of the report: `python -m benchmarks.screenshot`."""

import io

from PIL import Image
from playwright.sync_api import sync_playwright

from benchmarks.harness import IMAGES
from tests.support.programs import CHROMIUM
from tests.support.results import example


def main() -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_page(viewport={"width": 900, "height": 700}, device_scale_factor=1.5)
        page.set_content(example().to_html())
        end = page.locator("section").nth(2).bounding_box()["y"] - 1
        picture = page.screenshot(
            full_page=True, clip={"x": 0, "y": 0, "width": 900, "height": end}
        )
    IMAGES.mkdir(exist_ok=True)
    Image.open(io.BytesIO(picture)).convert("RGB").quantize(255).save(
        IMAGES / "report.png", optimize=True
    )


if __name__ == "__main__":
    main()
