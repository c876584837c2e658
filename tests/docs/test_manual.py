import ast
import re
import shlex

import click
import pytest
import settings_page
from manual import PAGES, blocks

from daskisdf.cli import main

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def test_the_page_of_settings_is_current():
    written = settings_page.PAGE.read_text(encoding="utf-8")
    assert written == settings_page.page(), "Run: python tests/settings_page.py"


@each_page
def test_python_blocks_parse(page):
    for block in blocks(page):
        if block.language == "python":
            assert ast.parse(block.code).body


@each_page
def test_commands_shown_have_only_real_flags(page):
    shell = "\n".join(block.code for block in blocks(page) if block.language == "sh")
    lines = re.findall(r"(?:^\s*|&& )daskisdf ([a-z][^|>&;\n]*)", shell.replace("\\\n", " "), re.M)
    for line in lines:
        name, *arguments = shlex.split(line, comments=True)
        if "--help" not in arguments:
            command = main.get_command(click.Context(main), name)
            assert command.make_context(name, arguments).params
