import inspect
import re
import shlex
from pathlib import Path

import pytest

import tfp_qpmcmc as qp
from tfp_qpmcmc import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore::tfp_qpmcmc.SamplingWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "example.py"  # A real file, since AutoGraph reads the source.
    script.write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    namespace = {"__name__": "example"}
    exec(compile(script.read_text(encoding="utf-8"), str(script), "exec"), namespace)
    assert namespace["qp"] is qp


def test_commands_parse_and_links_resolve():
    commands = []
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        commands += re.findall(r"^tfp-qpmcmc (.*?)(?:\s+#.*)?$", text, re.MULTILINE)
        for link in re.findall(r"\]\(([^)#]+)", text):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"
    assert commands
    for command in commands:
        cli._parser().parse_args(shlex.split(command))


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    modules = [qp]
    for module in modules:
        for name in module.__all__:
            if inspect.ismodule(getattr(module, name)):
                modules.append(getattr(module, name))
            else:
                assert re.search(rf"[`.]{name}\b", text), name
