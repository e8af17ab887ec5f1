"""The manual as a site, built and read without a network: `sphinx-build -W docs docs/_build`."""

import json
import re
from importlib.metadata import version as installed_version
from pathlib import Path

import typer.main
from sphinx.util.docutils import SphinxDirective

from dcavity.cli.main import app as command_line

project = "dcavity"
release = installed_version("dcavity")
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath", "deflist"]
myst_heading_anchors = 3
smartquotes = False  # Curly quotes and dashes could not be pasted into a shell.
nb_execution_mode = "off"  # The notebooks are committed with their outputs.
nb_merge_streams = True

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the types in plain words.
autodoc_preserve_defaults = True
maximum_signature_line_length = 80  # A longer signature gets a line for each parameter.
napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"dcavity {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["notebooks.css"]


def include_outer_files(app, name, source):
    """Show files from the folder above as pages, with their links as seen from this one."""
    outer = {"start": "README.md", "contributing": "CONTRIBUTING.md"}
    if name in outer:
        app.env.note_dependency(path := Path(app.srcdir).parent / outer[name])
        text = re.sub(r"\]\((?!\w+:|#)", "](../", path.read_text(encoding="utf-8"))
        source[0] = text.replace("](../docs/", "](")
    for page, file in outer.items():
        source[0] = source[0].replace(f"](../{file}", f"]({page}.md")


def make_the_sidebar(app, name, source):
    """Make the sidebar from the lists of index.md, which so stays plain Markdown."""
    if name != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        pages = re.findall(r"(?m)^- \[(.*?)\]\((.*?)\.\w+\)", section)
        entries = "".join(f"{title} <{page}>\n" for title, page in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def offer_the_notebook(app, name, source):
    """Put a link to a tutorial's own file below its title."""
    if not name.startswith("tutorials/"):
        return
    notebook = json.loads(source[0])
    title, _, rest = "".join(notebook["cells"][0]["source"]).partition("\n")
    link = f"{{download}}`Download this notebook <{Path(name).name}.ipynb>`"
    how = (
        'To run it in Jupyter or in your editor, first `pip install ".[notebooks]"` in your clone.'
    )
    notebook["cells"][0]["source"] = f"{title}\n\n{link}. {how}\n{rest}"
    source[0] = json.dumps(notebook)


def hide_internals(app, what, name, thing, skip, options):
    """Of a class, show only the members that api.md promises."""
    promised = (Path(app.srcdir) / "api.md").read_text(encoding="utf-8")
    return skip or (what == "class" and not re.search(rf"[`.]{name}[`(]", promised))


def keep_absolute_values(app, what, name, thing, options, lines):
    """In a docstring |x| is an absolute value, and not a substitution of reStructuredText."""
    lines[:] = [re.sub(r"(?<!\S)\|(?=\S)", r"\\|", line) for line in lines]


class Commands(SphinxDirective):
    """A section for each command, with the text of its --help."""

    def run(self):
        commands = typer.main.get_command(command_line).commands
        text = "\n".join(describe_command(*item) for item in commands.items())
        return self.parse_text_to_nodes(text, allow_section_headings=True)


def describe_command(name, command):
    context = command.context_class(command, info_name=f"dcavity {name}")
    usage = " ".join(map(as_typed, command.collect_usage_pieces(context)))
    lines = [
        f"## dcavity {name}",
        f"```text\ndcavity {name} {usage}\n```",
        as_markdown(command.help),
    ]
    panels = {}
    for parameter in command.params:
        if record := parameter.get_help_record(context):
            panel = getattr(parameter, "rich_help_panel", None)
            term = as_typed(record[0]) if parameter.param_type_name == "argument" else record[0]
            panels.setdefault(panel, []).append(f"`{term}`\n: {as_markdown(record[1])}")
    for panel, entries in panels.items():
        lines += [f"### {panel}", *entries] if panel else entries
    return "\n\n".join([*lines, as_markdown(command.epilog), ""])


def as_typed(argument):
    """An argument in capitals, without typer's braces and Python's type."""
    bare = re.sub(r"[{}]| <.*>", "", argument)
    return bare.upper().replace("......", "...")


def as_markdown(help_text):
    return re.sub(r"([*_<$])", r"\\\1", (help_text or "").replace("\\[", "["))


def setup(app):
    app.connect("source-read", include_outer_files)
    app.connect("source-read", make_the_sidebar)
    app.connect("source-read", offer_the_notebook)
    app.connect("autodoc-process-docstring", keep_absolute_values)
    app.connect("autodoc-skip-member", hide_internals)
    app.add_directive("dcavity-commands", Commands)
