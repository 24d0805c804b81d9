"""Headless Chromium, with a few verbs for using the desk page."""

import json
import os

from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select

from tests.harness import until

LAPTOP, PHONE = (1366, 768), (375, 740)

_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
)


class Browser(webdriver.Chrome):
    def __init__(self, chromium, chromedriver):
        options = webdriver.ChromeOptions()
        options.binary_location = chromium
        as_root = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium will not start its sandbox as root
        for flag in (*_FLAGS, *["--no-sandbox"] * as_root):
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        super().__init__(options, webdriver.ChromeService(chromedriver))

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def visit(self, url, example=""):
        self.get("about:blank")  # or a change of fragment alone would load nothing
        self.get(f"{url}/#{example}")

    def by_id(self, name):
        return self.find_element(By.ID, name)

    def texts(self, selector):
        """Read in one step, since the page replaces its nodes with every quote."""
        return self.execute_script(
            "return [...document.querySelectorAll(arguments[0])].map((each) => each.textContent)", selector
        )

    def text(self, name):
        return self.texts(f'[id="{name}"]')[0]

    def number(self, name):
        return float(self.text(name).replace(",", "").replace("−", "-").strip("±× "))

    def click(self, name):
        element = self.by_id(name)
        self.execute_script("arguments[0].scrollIntoView({block: 'center'})", element)
        element.click()

    def type(self, name, text):
        self.by_id(name).send_keys(Keys.CONTROL, "a", Keys.NULL, Keys.BACKSPACE, text)

    def choose(self, name, text):
        Select(self.by_id(name)).select_by_visible_text(text)

    def press(self, *keys):
        self.switch_to.active_element.send_keys(*keys)

    def paste(self, request):
        """Apply a request, or any text, in the JSON dialog."""
        self.click("show-source")
        text = request if isinstance(request, str) else json.dumps(request)
        self.execute_script("arguments[0].value = arguments[1]", self.by_id("json"), text)
        self.click("apply-json")

    def request(self):
        """The request and the curl line, as the dialog shows them."""
        self.click("show-source")
        text, curl = (self.by_id(name).get_property("value") for name in ("json", "curl"))
        self.press(Keys.ESCAPE)
        return json.loads(text), curl

    def priced(self, quotes=1):
        """Wait until this many quotes are plotted, and the price shown is that of the form."""
        until(lambda: len(self.texts("#tape .quote")) >= quotes and not self.text("state"), 60, "a price")

    def faults(self):
        """Script errors and breaches of the content security policy since the last call."""
        return [entry["message"] for entry in self.get_log("browser") if entry["source"] != "network"]
