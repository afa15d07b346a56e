import pytest
from selenium.webdriver.common.by import By

from tests.support.browser import browser  # noqa: F401
from tests.support.in_process import service_client
from tests.support.proxy import proxy
from tests.support.server import serving, wait_for
from tests.support.traffic import stock

API, ADMIN = {"Authorization": "Bearer api"}, {"Authorization": "Bearer admin"}


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('prefix') / 'potec.db'}"
    stock(url, 0)
    return url


@pytest.fixture(scope="module")
def server(url):
    with serving(url, path_prefix="/shop/potec") as server:
        yield server


@pytest.fixture(scope="module")
def client(url):
    with service_client(url, path_prefix="/shop/potec", api_key="api", admin_key="admin") as client:
        yield client


@pytest.mark.parametrize(("prefix", "strips"), [("/never/told", True), ("/shop/potec", False)])
def test_the_docs_load_and_send_a_request_through_a_proxy(server, browser, prefix, strips):  # noqa: F811
    def first(selector):
        return wait_for(lambda: browser.find_elements(By.CSS_SELECTOR, selector))[0]

    with proxy(server.port, prefix, strips=strips) as address:
        browser.get(f"{address}/")
        browser.find_element(By.LINK_TEXT, "API docs").click()
        for button in ("#operations-deciding-decide .opblock-summary-control", ".try-out__btn", ".execute"):
            browser.execute_script("arguments[0].click()", first(button))

        assert first(".live-responses-table .response .response-col_status").text == "200"
        assert first(".request-url pre").text == f"{address}/v1/decisions"
        loaded = browser.execute_script("return performance.getEntriesByType('resource')")
        assert {(each["name"].startswith(address), each["responseStatus"]) for each in loaded} == {(True, 200)}


@pytest.mark.parametrize("prefix", ["", "/shop/potec"])
def test_each_route_needs_the_same_key_with_the_prefix_and_without(client, prefix):
    def statuses(method, path, **request):
        keys = (None, API, ADMIN)
        return [client.request(method, prefix + path, headers=key, **request).status_code for key in keys]

    assert statuses("GET", "/healthz") == [200, 200, 200]
    assert statuses("POST", "/v1/decisions", json={"context": {}}) == [401, 200, 200]
    assert statuses("POST", "/personalizer/rank", json={"actions": [{"id": "a"}]}) == [401, 201, 201]
    for path in ("/", "/metrics", "/docs", "/docs/static/swagger-ui.css", "/openapi.json"):
        assert statuses("GET", path) == statuses("HEAD", path) == [401, 403, 200]


@pytest.mark.parametrize(
    "path",
    [
        "/shop/potec/shop/potec/metrics",
        "/shop/potecmetrics",
        "/shop/potec//metrics",
        "/shop%2Fpotec%2Fmetrics",
        "/shop/potec/healthz/%2E%2E/metrics",
        "/shop/potec/personalizer/%2E%2E/metrics",
        "/personalizer/shop/potec/metrics",
    ],
)
def test_no_spelling_of_a_path_opens_the_metrics_to_the_api_key(client, path):
    assert client.get(path, headers=API).status_code in (403, 404)


def test_a_prefix_that_a_client_claims_changes_nothing(client):
    claim = API | {"X-Forwarded-Prefix": "/personalizer"}

    assert client.get("/metrics", headers=claim).status_code == 403
    assert client.get("/personalizer/metrics", headers=claim).status_code == 404


def test_a_prefix_that_is_also_a_route_opens_nothing(url):
    with service_client(url, path_prefix="/personalizer", api_key="api", admin_key="admin") as client:
        assert client.get("/personalizer/metrics", headers=API).status_code == 403
        assert client.get("/personalizer/metrics", headers=ADMIN).status_code == 200


def test_the_bare_prefix_leads_to_the_dashboard(client):
    answer = client.get("/shop/potec", headers=ADMIN)

    assert (answer.status_code, answer.url.path) == (200, "/shop/potec/")
