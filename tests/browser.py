"""Headless Chromium, which is offline and opens only files."""

from contextlib import asynccontextmanager

from playwright.async_api import async_playwright

from tests.support import program


@asynccontextmanager
async def browser_page(width, height=800, **options):
    path = program("chromium", "chromium-browser", "google-chrome")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=path)
        viewport = {"width": width, "height": height}
        yield await browser.new_page(viewport=viewport, offline=True, **options)
        await browser.close()
