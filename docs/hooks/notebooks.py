"""Add each notebook to the site as a page, with the outputs that are saved in it."""

import re
from pathlib import Path

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

PROGRESS_BAR = re.compile(r"\r|\d+%\|")


def on_files(files, config):
    exporter = MarkdownExporter()
    exporter.register_preprocessor(_without_progress_bars, enabled=True)
    for notebook in sorted((Path(config.config_file_path).parent / "notebooks").glob("*.ipynb")):
        text, extras = exporter.from_filename(str(notebook), {"unique_key": notebook.stem})
        text = re.sub(r"\n{4,}", "\n\n", text)  # Between the outputs of a cell.
        for name, content in {f"{notebook.stem}.md": text, **extras["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def _without_progress_bars(notebook, extras):
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [o for o in cell.outputs if not PROGRESS_BAR.search(o.get("text", ""))]
    return notebook, extras
