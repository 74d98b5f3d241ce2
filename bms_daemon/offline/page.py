"""The frame of every report: one HTML page that needs no network."""

import html

from plotly.graph_objects import Figure

_STYLE = (
    "body{font:15px system-ui,sans-serif;max-width:75rem;margin:1rem auto;padding:0 1rem}"
    "div.wide{overflow-x:auto}table{border-collapse:collapse;font-size:13px}"
    "td,th{padding:3px 12px 3px 0;text-align:left;vertical-align:top;white-space:nowrap;"
    "border-top:1px solid #ddd}td[colspan]{white-space:normal;border:0;color:#8a4b00}"
    ".trip{color:#b00020}"
)


def page_of(title: str, body: str) -> str:
    """`title` is text, and `body` is HTML."""
    title = html.escape(title)
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>{body}</html>"
    )


def chart(figure: Figure, first: bool = True) -> str:
    """A page's first chart carries plotly's script."""
    figure.update_layout(template="plotly_white", margin={"l": 50, "r": 10, "t": 30})
    return str(
        figure.to_html(full_html=False, include_plotlyjs=first, config={"displaylogo": False})
    )
