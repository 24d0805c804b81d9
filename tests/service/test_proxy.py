"""Behind nginx, under a path, with `Host` rewritten as nginx does by default."""

import re
from contextlib import ExitStack
from urllib.parse import urljoin

import pytest

from tests.harness import REQUOTE, Client, Process, environment, free_port, until
from tests.service.trades import asian, endless

pytestmark = pytest.mark.xdist_group("service")

CONFIGURATION = """
daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
http {{
  access_log off;
  client_body_temp_path body; proxy_temp_path proxy;
  fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
  server {{
    listen 127.0.0.1:{port};
    location /told/ {{
      proxy_pass {plain}/;
      proxy_set_header X-Forwarded-Prefix /told;
      proxy_set_header X-Forwarded-Host $http_host;
    }}
    location /risk/pricing/ {{ proxy_pass {configured}{ending}; }}
  }}
}}
"""


@pytest.fixture(scope="module")
def configured(service, tmp_path_factory):
    """A second API, which is told of the proxy by its settings."""
    env = environment(data_dir=service.data_dir, port=0, root_path="/risk/pricing/", allowed_hosts="desk.example")
    with Process([*REQUOTE, "api"], tmp_path_factory.mktemp("configured") / "log", env) as api:
        yield api.connect()


@pytest.fixture(
    scope="module",
    params=[("/told", "/"), ("/risk/pricing", "/"), ("/risk/pricing", "")],
    ids=["by headers", "by settings, stripped", "by settings, passed on"],
)
def proxied(request, service, configured, tmp_path_factory, installed):
    (prefix, ending), folder, port = request.param, tmp_path_factory.mktemp("nginx"), free_port()
    text = CONFIGURATION.format(port=port, plain=service.url, configured=configured.base_url, ending=ending)
    (folder / "nginx.conf").write_text(text)
    with ExitStack() as stack:
        stack.enter_context(Process([installed("nginx"), "-p", folder, "-c", "nginx.conf"], folder / "log"))
        client = stack.enter_context(Client(f"http://127.0.0.1:{port}{prefix}"))
        until(client.workers)
        client.prefix = prefix
        yield client


def follow(client, link):
    return client.get(urljoin(str(client.base_url), link)).raise_for_status()


def test_location_leads_to_the_job(proxied):
    response = proxied.post("/v1/quotes?wait=0", json=asian())
    assert follow(proxied, response.headers["Location"]).json()["id"] == response.json()["id"]


def test_docs_page_finds_its_files_and_its_schema_names_the_prefix(proxied):
    links = re.findall(r"""(?:src=|href=|url: )["']([^"']+)""", proxied.get("/docs").text)
    assert len(links) == 4
    found = {link: follow(proxied, link) for link in links}
    assert found[f"{proxied.prefix}/openapi.json"].json()["servers"] == [{"url": proxied.prefix}]


def test_desk_page_loads_and_may_post_and_another_sites_page_may_not(proxied):
    for link in re.findall(r'(?:src|href)="([^"#]+)"', proxied.get("/").text):
        follow(proxied, link)

    def status(**headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return proxied.post("/v1/quotes", json=asian(), headers=headers).status_code

    own = f"http://{proxied.base_url.netloc.decode()}"
    assert status(origin=own, sec_fetch_site="same-origin") == 200
    # Over plain HTTP to anything but loopback, a browser sends no Sec-Fetch-Site.
    assert status(origin=own if proxied.prefix == "/told" else "http://desk.example") == 200
    assert status(origin="http://127.0.0.1:1") == 403
    assert status(origin="http://localhost:1", sec_fetch_site="same-site") == 403
    assert status(origin="http://rebound.example", host="rebound.example", sec_fetch_site="same-origin") == 403


def test_events_are_not_held_back(proxied):
    job_id = proxied.submit(endless())
    with proxied.stream("GET", f"/v1/jobs/{job_id}/events") as response:
        assert next(response.iter_lines()) == "event: progress"
    assert proxied.delete(f"/v1/jobs/{job_id}").json()["status"] == "cancelled"


def test_health_routes_answer_head_with_the_prefix_and_without(proxied, configured):
    for client in (proxied, configured):
        assert [client.head(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]


@pytest.mark.parametrize("prefix", ["//elsewhere.example", "/'</script>", "/a/../b", "pricing"])
def test_forwarded_prefix_that_is_no_plain_path_is_not_repeated(service, prefix):
    response = service.client.post("/v1/quotes", json=asian(), headers={"X-Forwarded-Prefix": prefix})
    assert response.headers["Location"].startswith("/v1/jobs/")
