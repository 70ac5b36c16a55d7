"""Drives the web page in headless Chromium, against real servers on loopback.

Run as `PYTHONPATH=tests python tests/e2e/page.py`. It needs the `selenium` package, and
`chromium` and `chromedriver` on the PATH. `--screenshot docs/plots/page.png` takes the README's
picture.
"""

import argparse
import http.client
import io
import json
import os
import re
import shutil
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

from PIL import Image
from selenium import webdriver
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By

from klpm.engine.loading.sources.source import resolve_model
from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from support.scripted import scripted_server
from support.server import running_server, wait_until

BROWSER_FLAGS = (
    "--headless=new",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-lcd-text",
)
SHOP = (
    "You answer questions for a bookshop. The shop is called Paper Moon. It is on Harbour Street "
    "in Bristol. It opens at 9 am and closes at 6 pm. It is closed on Sundays. It sells new and "
    "used books, maps and postcards. Answer in one short sentence."
)
MARKUP = '<script>window.ran = 1</script><img src="x" onerror="window.ran = 1"> &amp; <b>é</b>'
KEY = "sésame"


class Page:
    def __init__(self, browser, gallery):
        self.browser = browser
        self.gallery = gallery

    def open(self, url):
        self.browser.get(url)
        self.wait_for("#status", "Connected")

    def look_like(self, width, height, scheme="light", scale=1):
        screen = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})

    def all(self, selector):
        return self.browser.find_elements(By.CSS_SELECTOR, selector)

    def last(self, selector):
        return self.all(selector)[-1]

    def text(self, selector):
        """What is visible of the last element that matches."""
        return self.last(selector).text

    def wait_for(self, selector, text):
        wait_until(lambda: self.all(selector) and text in self.text(selector))

    def type(self, *keys):
        """Into whatever has the focus, so that a lost focus fails the check."""
        self.browser.switch_to.active_element.send_keys(*keys)

    def ask(self, question):
        turns = len(self.all(".turn"))
        self.type(question, Keys.ENTER)
        wait_until(lambda: len(self.all('.turn[aria-busy="false"]')) > turns, 120)
        return self.text(".answer")

    def cached_and_prompt_tokens(self):
        return tuple(map(int, re.findall(r"\d+", self.text(".cached"))))

    def keep_view(self, name):
        if self.gallery:
            self.browser.save_screenshot(self.gallery / f"{name}.png")


def check_demo_model(page, screenshot):
    with running_server("--kv-cache-tokens", 4096) as server:
        page.open(server.url)
        page.wait_for("#model", "SmolLM2")
        page.last("#show-settings").click()
        page.type(SHOP, Keys.TAB, "0", Keys.TAB, "60")
        page.keep_view("settings")
        page.last("#show-settings").click()
        page.last("#message").click()
        assert "Sundays" in page.ask("When is the shop closed?")
        cached, first_prompt = page.cached_and_prompt_tokens()
        assert cached == 0
        assert "books" in page.ask("What does the shop sell?")
        cached, second_prompt = page.cached_and_prompt_tokens()
        assert first_prompt <= cached < second_prompt
        assert re.fullmatch(r"TTFT \d+ ms", page.text(".first-token"))
        page.wait_for("#hits p", f"{cached} of {first_prompt + second_prompt} prompt tokens")
        complaints = page.browser.get_log("browser")
        assert complaints == [], complaints
        if screenshot:
            save_screenshot(page, screenshot)
        page.look_like(360, 640, "dark")
        assert page.browser.execute_script("return document.documentElement.scrollWidth") == 360
        page.keep_view("narrow")
        page.look_like(1000, 570, "dark")
    page.wait_for("#status", "Unreachable")
    page.ask("Still there?")
    assert page.text(".turn .error") == "The server cannot be reached."
    assert page.last("#message").get_property("value") == "Still there?"
    page.keep_view("gone")


def save_screenshot(page, path):
    time.sleep(35)  # The plots get some history.
    page.look_like(1000, 570, scale=2)
    picture = Image.open(io.BytesIO(page.browser.get_screenshot_as_png()))
    picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def check_key(page, api):
    page.open(f"http://127.0.0.1:{api.port}")
    wait_until(page.last("#key").is_displayed)
    page.type("wrong", Keys.ENTER)
    page.wait_for("#key-error", "That key is wrong.")
    page.keep_view("key")
    page.type(KEY, Keys.ENTER)
    page.wait_for("#model", "scripted")
    api.say("Welcome")
    assert page.ask("Hello") == "Welcome"


def check_markup_stays_text(page, api):
    api.say(MARKUP)
    assert page.ask(MARKUP) == page.text(".question") == MARKUP
    assert page.all("#log script, #log img, #log b") == []
    assert page.browser.execute_script("return window.ran") is None


def check_stopping(page, api):
    for stop in (page.last("#stop").click, lambda: page.type(Keys.ESCAPE)):
        api.say("Without end", end=False)
        page.type("Go on", Keys.ENTER)
        page.wait_for(".answer", "Without end")
        page.wait_for("#running strong", "1")
        stop()
        page.wait_for(".note", "Stopped")
        wait_until(lambda: api.engine.aborted)


def check_errors_and_new_chat(page, api):
    first_figures = page.all(".cached")[0].get_property("textContent")
    api.engine.reset(["the engine tripped"])
    page.ask("Fail")
    assert "the engine tripped" in page.text(".turn .error")
    page.last("#message").clear()
    page.browser.execute_script("arguments[0].value = 'word '.repeat(600)", page.last("#message"))
    page.last("#message").click()
    page.ask("?")
    assert re.match(r"The server answered 400: .*512", page.text(".turn .error"))
    page.last("#message").clear()
    page.last("#clear").click()
    api.say("Fresh")
    assert page.ask("Hello") == "Fresh" and len(page.all(".turn")) == 1
    assert page.text(".cached") == first_figures  # The same prompt as the very first.


class PrefixProxy(BaseHTTPRequestHandler):
    """Serves the real server under /llm/, but plays a chat's stream itself, a byte at a time."""

    def do_GET(self):
        if not self.path.startswith("/llm/"):
            self.send_error(404)
            return
        with closing(http.client.HTTPConnection("127.0.0.1", self.server.upstream)) as upstream:
            upstream.request("GET", self.path.removeprefix("/llm"), headers=dict(self.headers))
            response = upstream.getresponse()
            self.send_response_only(response.status)
            for name, value in response.getheaders():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(response.read())

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path != "/llm/v1/chat/completions":
            self.send_error(404)
            return
        stream = "\n\n"
        for delta in ({"reasoning": "They want <b>Tokyo</b> in Japanese."}, {"content": "東京"}):
            chunk = json.dumps({"choices": [{"delta": delta}]}, ensure_ascii=False)
            stream += f": keep-alive\r\n\r\ndata: {chunk}\r\n\r\n"
        if body["messages"][-1]["content"] != "Break off":
            stream += "data: [DONE]\n\n"
        self.send_response(200)
        self.end_headers()
        for byte in stream.encode():
            self.wfile.write(bytes([byte]))
            time.sleep(0.001)

    def log_message(self, *arguments):
        pass


def check_prefix_and_reasoning(page, api):
    with ThreadingHTTPServer(("127.0.0.1", 0), PrefixProxy) as proxy:
        proxy.upstream = api.port
        Thread(target=proxy.serve_forever, daemon=True).start()
        page.open(f"http://127.0.0.1:{proxy.server_port}/llm/")
        wait_until(page.last("#key").is_displayed)
        page.type(KEY, Keys.ENTER)
        page.wait_for("#model", "scripted")
        assert page.ask("What is the capital of Japan?") == "東京"
        assert page.text(".reasoning p") == "They want <b>Tokyo</b> in Japanese."
        assert page.text(".turn .error") == ""
        page.ask("Break off")
        assert "connection was lost" in page.text(".turn .error")
        page.keep_view("reasoning")
        proxy.shutdown()


@contextmanager
def chromium():
    programs = {name: shutil.which(name) for name in ("chromium", "chromedriver")}
    if not all(programs.values()):
        raise SystemExit("chromium and chromedriver must be on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = programs["chromium"]
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
    for flag in BROWSER_FLAGS:
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium has no sandbox for root.
    # Given the driver's path, selenium downloads nothing.
    with webdriver.Chrome(options, webdriver.ChromeService(programs["chromedriver"])) as browser:
        yield browser


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--screenshot", type=Path, help="a PNG file for the second turn of a chat")
    parser.add_argument("--gallery", type=Path, help="a folder for pictures of the other states")
    arguments = parser.parse_args()
    if arguments.gallery:
        arguments.gallery.mkdir(parents=True, exist_ok=True)
    tokenizer = load_tokenizer(resolve_model(None).path, None)
    with chromium() as browser:
        print("Chromium", browser.capabilities["browserVersion"])
        page = Page(browser, arguments.gallery)
        page.look_like(1000, 570)
        check_demo_model(page, arguments.screenshot)
        print("passed: check_demo_model", flush=True)
        with scripted_server(tokenizer, 512, api_key=KEY) as api:
            # Each check goes on from where the one before it left the page.
            for check in (
                check_key,
                check_markup_stays_text,
                check_stopping,
                check_errors_and_new_chat,
                check_prefix_and_reasoning,
            ):
                check(page, api)
                print("passed:", check.__name__, flush=True)


if __name__ == "__main__":
    main()
