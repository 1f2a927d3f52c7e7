"""The manual and the examples are held against the product."""

import ast
import json
import re

import pytest
import yaml

from gateway.config import device_spec, load_config, profile, settings, tag_spec
from gateway.config.problems import keys_of
from gateway.config.values import Model
from gateway.instruments import bundled
from tests.support.generated_docs import PAGES, ROOT, regenerate

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda it: it.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", it).strip().lower().replace(" ", "-") for it in headings}


@pytest.mark.parametrize("path", sorted(ROOT.glob("config/*.yaml")), ids=lambda it: it.name)
def test_an_example_configuration_loads_cleanly(path):
    assert not load_config(path, environ={}).warnings
    assert path.read_text().startswith("# yaml-language-server: $schema=schema.json")


@pytest.mark.parametrize("name", bundled())
def test_an_instruments_page_has_its_current_tags_and_says_what_was_checked(name):
    text = (ROOT / f"docs/reference/instruments/{name}.md").read_text()
    assert f"<!-- generated: profile {name}" in text
    assert regenerate(text) == text, "run `make docs`"
    assert "not hardware" in " ".join(text.split()) or "or hardware" in " ".join(text.split())
    assert "## Assumptions" in text


@each_page
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def test_the_index_lists_every_page():
    index = (ROOT / "docs/README.md").read_text()
    pages = [str(it.relative_to(ROOT / "docs")) for it in ROOT.glob("docs/*/*.md")]
    assert [it for it in pages if f"({it})" not in index] == []


def test_the_files_that_the_architecture_names_exist():
    text = (ROOT / "docs/how-it-is-built/architecture.md").read_text()
    paths = [it for it in re.findall(r"`(\w+/[\w/.]*)`", text) if not it.startswith("tagbridge/")]
    assert len(paths) > 40
    assert [
        it for it in paths if not any((at / it).exists() for at in (ROOT, ROOT / "gateway"))
    ] == []


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(block, id=page.name)
        for page in PAGES
        for block in blocks(page, "yaml")
        if re.search(r"^devices:", block, re.M) and "tags_file" not in block
    ],
)
def test_a_configuration_in_the_docs_loads(text, tmp_path):
    parsed = yaml.load(text, yaml.BaseLoader)
    if "buses" not in parsed:
        names = {it["bus"] for it in parsed["devices"].values()}
        text += "buses:\n" + "".join(f"  {it}: {{tcp: {it}}}\n" for it in names)
    (tmp_path / "c.yaml").write_text(text)
    assert load_config(tmp_path / "c.yaml", "buses", environ={}).devices


def test_the_profile_in_the_docs_is_the_example_file():
    assert blocks(ROOT / "docs/guides/profiles.md", "yaml") == [
        (ROOT / "config/profiles/chiller.yaml").read_text()
    ]


@pytest.mark.parametrize(
    ("page", "modules"),
    [
        ("reference/configuration.md", [settings, device_spec, tag_spec]),
        ("guides/profiles.md", [profile]),
    ],
)
def test_every_key_is_documented(page, modules):
    text = (ROOT / "docs" / page).read_text()
    models = [
        it
        for module in modules
        for it in vars(module).values()
        if isinstance(it, type) and issubclass(it, Model) and it.__module__ == module.__name__
    ]
    keys = {key for model in models for key in keys_of(model)}
    assert [key for key in keys if not re.search(rf"(`|## ){key}\b", text)] == []


def test_every_troubleshooting_heading_is_a_message_that_exists():
    nodes = (
        node for it in ROOT.glob("gateway/**/*.py") for node in ast.walk(ast.parse(it.read_text()))
    )
    texts = "\n".join(
        it.value for it in nodes if isinstance(it, ast.Constant) and isinstance(it.value, str)
    )
    headings = re.findall(
        r"^### (`+)(.*?) ?\1$", (ROOT / "docs/guides/troubleshooting.md").read_text(), re.M
    )
    assert len(headings) > 20
    assert [text for _, text in headings if text not in texts] == []


def test_the_node_red_flow_has_the_keys_whose_absence_its_editor_marks_invalid():
    """By the validators in @node-red/nodes 4.1.18."""
    needed = {
        "mqtt-broker": {"broker", "keepalive"},
        "mqtt in": {"broker", "topic"},
        "mqtt out": {"broker"},
        "inject": {"repeat", "payload", "payloadType"},
    }
    [flow] = blocks(ROOT / "docs/guides/consuming.md", "json")
    for node in json.loads(flow):
        assert needed.get(node["type"], set()) <= node.keys(), node["id"]
