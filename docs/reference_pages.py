"""Writes the pages of the reference that are read off the code: python docs/reference_pages.py"""

import inspect
import re
from collections import defaultdict
from importlib import import_module
from pathlib import Path

import typer

import stochopt
from formulations.pumping.problem.features import ALL_FEATURES
from stochopt.cli.main import app
from stochopt.solvers import capabilities

DOCS = Path(__file__).parent
WRITTEN = "<!-- Written by python docs/reference_pages.py -->\n"
ONLY_OF_CASE_FILES = ("empirical laws", "hydraulic steps", "cut-outs")
OWN_SECTIONS = ("Arguments", "Options")
METHODS = {
    "Solvers": capabilities.SOLVERS,
    "Models": capabilities.MODELS,
    "Controllers of a case file": capabilities.CONTROLLERS,
    "Controllers of an .inp file": capabilities.EPANET_CONTROLLERS,
}
SIZES = {
    "Steps of a horizon": "formulations.common.timeline.MAX_STEPS",
    "Uncertain or forecast flows × steps": "formulations.common.random_flows.MAX_RANDOM_FLOW_VALUES",
    "Stated errors × steps²": "formulations.common.random_flows.MAX_FACTOR_VALUES",
    "Monte Carlo samples": "stochopt.evaluation.statistics.MAX_SAMPLES",
    "A case file: MB": "stochopt.io.case_files.LIMIT_MB",
    "A case file: links": "formulations.pumping.case.case.MAX_LINKS",
    "A case file: modes of a zone": "formulations.pumping.problem.modes.MAX_ZONE_MODES",
    "A case file: level visits": "formulations.pumping.case.rules.MAX_VISITS",
    "An .inp file: MB": "stochopt.io.epanet.reader.LIMIT_MB",
    "An .inp file: links": "formulations.pumping.case.case.MAX_EPANET_LINKS",
    "An .inp file: links × the steady states of a day": "stochopt.io.epanet.limits.MAX_LINK_STATES_A_DAY",
    "A data file: MB": "stochopt.io.tables.cells.LIMIT_MB",
    "A data file: lines": "stochopt.io.tables.cells.MAX_LINES",
    "A workbook: MB when unpacked": "stochopt.io.tables.workbooks.UNPACKED_LIMIT_MB",
    "A workbook: cells that a sheet spans": "stochopt.io.tables.workbooks.MAX_CELLS",
    "`bnb`: tanks on one zone": "stochopt.solvers.bnb.strategy.MAX_ZONE_TANKS",
    "`bnb`: stations, with operators' rules or cut-outs": "stochopt.solvers.bnb.strategy.MAX_UNTABULATED_STATIONS",
    "`bnb`: pumps and valves, on simulated steps": "stochopt.solvers.bnb.strategy.MAX_SIMULATED_SWITCHES",
    "`minlp` and `nlp`: steps × (links + modes)": "stochopt.solvers.algebraic.minlp.MAX_LINK_STEPS",
    "A recourse model: variables": "stochopt.control.recourse.statement.MAX_VARIABLES",
    "A backtest: days": "stochopt.control.api.MAX_DAYS",
    "A backtest: steps": "stochopt.control.api.MAX_STEPS",
    "`validate`: samples × steps × tanks": "stochopt.control.api.MAX_LEVELS",
    "A sample's lower bound: steps × modes × nodes of their grids": "stochopt.control.lower_bound.MAX_COLUMNS",
    "Scenarios to reduce": "forecasting.reduction.MAX_SCENARIOS",
    "A `Model`: states": "formulations.model.equations.MAX_STATES",
    "A `Model`: random values": "formulations.common.random_flows.MAX_RANDOM_FLOW_VALUES",
    "A `Model` with cones: (states + adaptive decisions) × random values": "formulations.model.cones.MAX_RESPONSES",
    "A cascade: (sections + consumers) × steps": "formulations.cascade.case.MAX_VALUES",
    "Routing: structures": "formulations.routing.case.MAX_STRUCTURES",
    "Routing: listed routes": "formulations.routing.problem.MAX_ROUTES",
    "Routing: (structures + arcs + inflows) × steps": "formulations.routing.case.MAX_VALUES",
}


def list_table_rows(page, heading):
    section = page.read_text("utf-8").partition(heading)[2].partition("\n## ")[0]
    rows = [line.strip("|").split("|") for line in section.splitlines() if line.startswith("| ")]
    return [(title.strip(), "|".join(cells)) for title, *cells in rows[1:]]


def drop_links(text):
    return re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", text)


def escape(text):
    """Of Markdown's signs, outside spans of code."""
    return re.sub(
        r"(`[^`|]*`)|[\\|*_<>\[\]]", lambda found: found[1] or "\\" + found[0], " ".join(text.split())
    )


def write_table(header, rows):
    return "\n" + "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def group_public_names():
    """As in the table of python.md."""
    left = [name for name in stochopt.__all__ if name != "__version__"]
    for title, cells in [
        *list_table_rows(DOCS / "python.md", "## The public API"),
        ("Errors", "`InputError`"),
    ]:
        names = [name for name in dict.fromkeys(re.findall(r"`(\w+)`", cells)) if name in left]
        left = [name for name in left if name not in names]
        yield drop_links(title), names
    if left:
        raise ValueError(f"the table in python.md lacks {', '.join(left)}")


def write_api_index():
    def summarise(value):
        return escape(
            inspect.getdoc(value).partition("\n\n")[0] if callable(value) else ", ".join(sorted(value))
        )

    names = sorted(name for _, names in group_public_names() for name in names)
    return write_table(
        ["Name", "Is or does"], ([f"`{name}`", summarise(getattr(stochopt, name))] for name in names)
    )


def write_flags(title, records):
    return write_table(
        [title, "Meaning"],
        (["`{}`".format(flag.replace("|", "\\|")), escape(text)] for flag, text in records),
    )


def write_commands():
    """Each command with its own flags, and then each group of shared flags once."""
    parts = []
    groups = defaultdict(dict)
    sections = {}
    for name, command in typer.main.get_command(app).commands.items():
        context = typer.Context(command, info_name=f"stochopt {name}")
        sections[name] = command, command.collect_usage_pieces(context), command.list_sections(context)
        for title, records in sections[name][2].items():
            if title not in OWN_SECTIONS:
                groups[title] = dict(records) | groups[title]
    for name, (command, usage, own) in sections.items():
        parts += [f"\n## `{name}`\n\n    stochopt {name} {' '.join(usage)}\n\n{escape(command.help)}\n"]
        parts += [write_flags(title, own[title]) for title in OWN_SECTIONS if title in own]
        shared = []
        for title in groups:
            if title in own:
                lacking = ", ".join(
                    f"`{flag.split()[0]}`" for flag in groups[title] if flag not in dict(own[title])
                )
                anchor = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
                shared.append(f"- [{title}](#{anchor})" + f", without {lacking}" * bool(lacking) + "\n")
        parts += ["\nIt also takes these groups of flags.\n\n", *shared] * bool(shared)
    parts += [f"\n## {title}\n{write_flags('Flag', flags.items())}" for title, flags in groups.items()]
    return "".join(parts)


def write_capabilities():
    def mark(capability, feature):
        return "yes" if feature in capability.keeps else "scored" if feature in capability.scores else "–"

    parts = []
    for title, methods in METHODS.items():
        features = [one for one in ALL_FEATURES if ".inp" not in title or one not in ONLY_OF_CASE_FILES]
        rows = ([feature, *(mark(one, feature) for one in methods.values())] for feature in features)
        reasons = defaultdict(list)
        for name, one in methods.items():
            reasons[one.why].append(f"`{name}`")
        parts += [f"\n## {title}\n", write_table(["Feature", *(f"`{name}`" for name in methods)], rows), "\n"]
        parts += [f"- {', '.join(names)}: {why}.\n" for why, names in reasons.items() if why]
    places = {what: path.rpartition(".") for what, path in SIZES.items()}
    sizes = (
        [what, f"{getattr(import_module(module), name):,}"] for what, (module, _, name) in places.items()
    )
    return "".join(
        [*parts, "\n## Sizes\n\nLarger input is refused at once.\n", write_table(["What", "At most"], sizes)]
    )


def render_pages():
    """What each page should hold. The text above the mark is its own."""
    writers = {"api.md": write_api_index, "commands.md": write_commands, "limits.md": write_capabilities}
    return {
        DOCS / name: (DOCS / name).read_text("utf-8").partition(WRITTEN)[0] + WRITTEN + write()
        for name, write in writers.items()
    }


if __name__ == "__main__":
    for path, text in render_pages().items():
        path.write_text(text, "utf-8")
