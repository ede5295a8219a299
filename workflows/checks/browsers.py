"""Headless browsers with no network, and what a reader does in them."""

import base64
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from selenium import webdriver
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from selenium.webdriver.support.ui import Select, WebDriverWait


class Reader:
    downloads: Path

    def one(self, selector):
        return self.find_element("css selector", selector)

    def all(self, selector):
        return self.find_elements("css selector", selector)

    def text(self, selector):
        """With its spaces, and also what is folded away."""
        return self.one(selector).get_attribute("textContent")

    def open(self, page: Path, state=""):
        self.get("about:blank")
        self.get(page.resolve().as_uri() + state)
        self.await_page()

    def open_on_phone(self, page: Path, state=""):
        """In a frame of 375 x 553 pixels, since a window cannot be so narrow."""
        frame = f'<iframe src="{page.name}{state}" width=375 height=553 style="border:0"></iframe>'
        (file := page.with_name("phone.html")).write_text(f'<body style="margin:0">{frame}')
        self.open_frame(file)

    def open_frame(self, file: Path):
        self.get(file.resolve().as_uri())
        self.switch_to.frame(self.one("iframe"))
        self.await_page()

    def await_page(self):
        WebDriverWait(self, 120).until(lambda _: self.all("body[data-ready]"))

    def values(self):
        """The layers' values in the answer, by name."""
        rows = "[...document.querySelectorAll('#answer [data-layer]')]"
        pairs = self.execute_script(f"return {rows}.map(r => [r.dataset.layer, r.dataset.value])")
        return {name: float(value) for name, value in pairs}

    def cells(self, selector):
        """The texts in some rows of a table."""
        script = """return [...document.querySelectorAll(arguments[0])]
            .map(row => [...row.cells].map(cell => cell.textContent))"""
        return self.execute_script(script, selector)

    def click_at(self, x, y, double=False):
        """At a position on the screen."""
        actions = ActionBuilder(self, duration=0)
        pointer = actions.pointer_action.move_to_location(x, y)
        pointer.double_click() if double else pointer.click()
        actions.perform()
        time.sleep(0.6)  # the page waits to see if a second click follows
        return self.values()

    def click_place(self, x, y):
        """At the map's own coordinates."""
        script = """const box = view.getContainer().getBoundingClientRect();
            return view.latLngToContainerPoint(arguments[0]).add([box.x, box.y]).round()"""
        position = self.execute_script(script, [y, x])
        return self.click_at(position["x"], position["y"])

    def click_text(self, selector, text):
        next(
            e for e in self.all(selector) if e.get_attribute("textContent").startswith(text)
        ).click()

    def place_at(self, x, y):
        script = "return view.mouseEventToLatLng({clientX: arguments[0], clientY: arguments[1]})"
        place = self.execute_script(script, x, y)
        return place["lng"], place["lat"]

    def press(self, *keys):
        for key in keys:
            webdriver.ActionChains(self).send_keys(key).perform()
            time.sleep(0.5)  # the map glides

    def choose(self, layer):
        Select(self.one("#layers")).select_by_value(layer)

    def search(self, text):
        self.one("#query").clear()
        self.one("#query").send_keys(text)
        # Firefox scrolls to the last letter at its next frame, which no reader's Enter can precede.
        self.execute_async_script("requestAnimationFrame(arguments[0])")
        self.one("#query").send_keys(webdriver.Keys.ENTER)
        return self.one("#answer").text

    def in_sight(self, selector):
        """Whether all of it is on the screen, and nothing else covers its middle."""
        script = """const [element] = arguments, box = element.getBoundingClientRect();
            const top = document.elementFromPoint(box.x + box.width / 2, box.y + box.height / 2);
            return box.top > -1 && box.bottom < innerHeight + 1
                && box.left > -1 && box.right < innerWidth + 1 && element.contains(top)"""
        return self.execute_script(script, self.one(selector))

    def download(self, selector) -> Path:
        for earlier in self.downloads.glob("*.csv"):
            earlier.unlink()
        self.one(selector).click()
        return WebDriverWait(self, 30).until(
            lambda _: next((f for f in self.downloads.glob("*.csv") if f.stat().st_size), None)
        )

    def print_to(self, pdf: Path) -> str:
        """Print the page, and return the text on the paper. Its first sheet is kept as a PNG."""
        if not shutil.which("pdftotext"):
            sys.exit("pdftotext is missing: install the package poppler-utils.")
        pdf.write_bytes(base64.b64decode(self.print_page()))
        picture = ["pdftoppm", "-png", "-r", "96", "-singlefile", pdf, pdf.with_suffix("")]
        subprocess.run(picture, check=True)
        return subprocess.check_output(["pdftotext", "-layout", pdf, "-"], encoding="utf-8")


class Chromium(Reader, webdriver.Chrome):
    def __init__(self, downloads: Path):
        self.downloads = downloads
        program, driver = shutil.which("chromium"), shutil.which("chromedriver")
        if not (program and driver):
            sys.exit("Chromium is missing: install the packages chromium and chromium-driver.")
        options = webdriver.ChromeOptions()
        options.binary_location = program
        flags = ["headless", "window-size=1280,1000", "host-resolver-rules=MAP * ~NOTFOUND"]
        flags += ["disable-background-networking", "disable-component-update", "disable-gpu"]
        flags += ["disable-quic", "no-first-run", "disable-sync"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("no-sandbox")  # Chromium has no sandbox for root
        for flag in flags:
            options.add_argument(f"--{flag}")
        options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        super().__init__(options, webdriver.ChromeService(driver))
        self.set_network_conditions(offline=True, latency=0, throughput=0)


class Firefox(Reader, webdriver.Firefox):
    program = shutil.which("firefox") or shutil.which("firefox-esr")
    driver = shutil.which("geckodriver")

    def __init__(self, downloads: Path):
        self.downloads = downloads
        options = webdriver.FirefoxOptions()
        options.binary_location = self.program
        for flag in ("-headless", "--width=1280", "--height=1000"):
            options.add_argument(flag)
        options.set_preference("network.dns.disabled", True)
        options.set_preference("browser.download.folderList", 2)  # the folder below
        options.set_preference("browser.download.dir", str(downloads))
        super().__init__(options, webdriver.FirefoxService(self.driver))
