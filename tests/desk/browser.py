"""Headless Chromium, with a few verbs for using the desk page."""

import itertools
import json
import os
from urllib.parse import urlencode

from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

LAPTOP, PHONE = (1366, 768), (375, 740)
_LINKS = itertools.count()

_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--disable-smooth-scrolling",
    "--disable-features=BackForwardCache,WebUIOmniboxPopup,WebUIOmniboxAimPopup",  # which only take processor time
)

# The page waits for its own changes: polling it from here would take more processor time than all else.
_WAIT = """
const [condition, done] = [() => %s, arguments[0]];
const all = (selector) => [...document.querySelectorAll(selector)];
const text = (id) => document.getElementById(id).textContent;
const timer = setInterval(() => condition() && (clearInterval(timer), done()), 20);
"""
_CLICK = """const element = document.querySelector(arguments[0]);
element.scrollIntoView({block: 'center'});
const box = element.getBoundingClientRect();
const place = [box.x + box.width / 2, box.y + box.height / 2];
if (!element.contains(document.elementFromPoint(...place))) throw new Error(`${arguments[0]} is hidden`);
element.focus();
element.click()"""
_CHOOSE = """const menu = document.getElementById(arguments[0]);
if (!menu.checkVisibility()) throw new Error(`${arguments[0]} is hidden`);
[...menu.options].find((each) => each.text === arguments[1]).selected = true;
for (const type of ['input', 'change']) menu.dispatchEvent(new Event(type, {bubbles: true}))"""
_DROP = """const dataTransfer = new DataTransfer();
dataTransfer.items.add(new File([arguments[1]], arguments[0]));
document.body.dispatchEvent(new DragEvent('drop', {dataTransfer, bubbles: true, cancelable: true}))"""

# Each text with a digit, outside the controls, and whether it is dimmed. Charts are drawn again in the next frame.
_FIGURES = """const [selector, done] = arguments;
requestAnimationFrame(() => requestAnimationFrame(() => {
  document.getAnimations().forEach((each) => each.finish());
  const opacity = (each) => (each ? getComputedStyle(each).opacity * opacity(each.parentElement) : 1);
  const controls = '.ticket, .controls, .drop, #hedge-fields, select, .alert';
  const hasDigit = (node) => node.nodeType === Node.TEXT_NODE && /\\d/.test(node.data);
  const found = [...document.querySelectorAll(`:is(${selector}), :is(${selector}) *`)]
    .filter((each) => each.checkVisibility() && !each.closest(controls) && [...each.childNodes].some(hasDigit));
  const page = document.documentElement;
  done([page.scrollWidth - page.clientWidth, found.map((each) => [each.textContent, opacity(each) < 0.5])]);
}))"""


def figure(text):
    """A value and its error, as the page writes them."""
    value, _, error = text.replace(",", "").replace("−", "-").removesuffix("exact").strip("±× ").partition("±")
    return float(value), float(error or 0)


def link(**requests):
    """The fragment that holds a `trade` or a `book`."""
    return urlencode({view: json.dumps(request) for view, request in requests.items()})


class Browser(webdriver.Chrome):
    def __init__(self, chromium, chromedriver):
        options = webdriver.ChromeOptions()
        options.binary_location = chromium
        as_root = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium will not start its sandbox as root
        for flag in (*_FLAGS, *["--no-sandbox"] * as_root):
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        super().__init__(options, webdriver.ChromeService(chromedriver))
        self.set_script_timeout(120)  # which only ends a test that has failed

    def resize(self, width, height):
        self.size = width, height
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def visit(self, url, fragment):
        self.get(f"{url}/#{fragment}")
        self.wait("all('#example option').length")

    def reload(self):
        self.refresh()
        self.wait("all('#example option').length")

    def follow(self, fragment):
        """Open a link in the page that is loaded. A number makes it differ from the address that is there."""
        script = "addEventListener('hashchange', () => arguments[1](), {once: true}); location.hash = arguments[0]"
        self.execute_async_script(script, f"{fragment}&{next(_LINKS)}")

    def patch(self, script):
        """Change `fetch` or `Math.random`, or hide the page, until `unpatch`."""
        self.execute_script(f"window.unpatched ??= [fetch, Math.random]; {script}")

    def unpatch(self):
        self.execute_script("if (window.unpatched) [fetch, Math.random] = unpatched; document.body.hidden = false")

    def wait(self, condition):
        """Until this JavaScript, which may call `all(selector)` and `text(id)`, is true. It must stay so."""
        self.execute_async_script(_WAIT % condition)

    def shows(self, selector):
        """The texts of these elements, once one has any."""
        self.wait(f"all({json.dumps(selector)}).some((each) => each.textContent)")
        return self.texts(selector)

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
        return figure(self.text(name))[0]

    def value(self, name):
        return self.by_id(name).get_property("value")

    def facts(self, name):
        return dict(zip(self.texts(f"#{name} dt"), self.texts(f"#{name} dd"), strict=True))

    def error(self, name):
        """The message beside a field, once it has one."""
        self.wait(f"document.getElementById({json.dumps(name)}).ariaInvalid")
        return self.by_id(self.by_id(name).get_attribute("aria-describedby"))

    def fits_a_phone(self):
        usual = self.size
        self.resize(*PHONE)
        # Charts are drawn again in the next frame.
        self.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")
        overflow = self.execute_script(
            "const page = document.documentElement; return page.scrollWidth - page.clientWidth"
        )
        self.resize(*usual)
        return overflow == 0

    def figures(self, selector="main"):
        """The texts with figures there, as (those shown as current, those dimmed), on a phone and a laptop together."""
        seen = []
        for size in sorted((PHONE, LAPTOP), key=self.size.__eq__):  # It ends at the size that it had.
            self.resize(*size)
            overflow, texts = self.execute_async_script(_FIGURES, selector)
            assert texts and not overflow
            seen += texts
        return tuple({text for text, is_dimmed in seen if is_dimmed == wanted} for wanted in (False, True))

    def all_current(self, selector="main"):
        return self.figures(selector)[1] == set()

    def all_dimmed(self, selector="main"):
        return self.figures(selector)[0] == set()

    def drop(self, name, text):
        self.execute_script(_DROP, name, text)

    def unfold(self, field):
        self.click_on(f"[data-field='{field}'] summary")

    def remove(self, what):
        self.click_on(f"[aria-label='Remove {what}']")

    def click(self, name):
        self.click_on(f'[id="{name}"]')

    def click_on(self, selector):
        """It must be uncovered. That is checked in the same step, since a result that arrives may move it."""
        self.execute_script(_CLICK, f"body > :not([hidden]) {selector}")

    def type(self, name, text):
        self.by_id(name).send_keys(Keys.CONTROL, "a", Keys.NULL, Keys.BACKSPACE, text)

    def choose(self, name, text):
        self.execute_script(_CHOOSE, name, text)

    def press(self, *keys):
        self.switch_to.active_element.send_keys(*keys)

    def paste(self, request):
        """Apply a request, or any text, in the JSON dialog."""
        self.click("show-source")
        text = request if isinstance(request, str) else json.dumps(request)
        self.execute_script("arguments[0].value = arguments[1]", self.by_id("json"), text)
        self.click("apply-json")

    def source(self):
        """The request and the curl line, as the dialog shows them."""
        text, curl = self.execute_script("""
            const byId = (id) => document.getElementById(id);
            byId(byId("book-view").hidden ? "show-source" : "show-book-source").click();
            byId("source").close();
            return [byId("json").value, byId("curl").value]""")
        return json.loads(text), curl

    def request(self):
        return self.source()[0]

    def priced(self, quotes=1):
        """Wait until this many quotes are plotted, and the price shown is that of the form."""
        self.wait(f"all('#tape .quote').length >= {quotes} && !text('quote-state')")

    def settled(self, *names):
        """Wait until these figures are current, and no job is making them."""
        self.wait(" && ".join(f"!text('{name}-state')" for name in names))

    def faults(self):
        """Script errors and breaches of the content security policy since the last call."""
        return [entry["message"] for entry in self.get_log("browser") if entry["source"] != "network"]
