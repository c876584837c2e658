"""What a report holds, and its HTML. Every value is escaped, and the page can load nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jinja2

SIGNATURE = '<meta name="generator" content="daskisdf report">'


@dataclass(frozen=True)
class Headline:
    label: str
    value: str
    unit: str = ""


@dataclass(frozen=True)
class Panel:
    title: str
    image: str
    caption: str
    headlines: tuple[Headline, ...] = ()
    warning: str = ""


@dataclass(frozen=True)
class Page:
    """`omitted` says why a panel is missing; `atoms` is a table whose first row is its head."""

    title: str
    subtitle: str
    warnings: Sequence[str]
    headlines: Sequence[Headline]
    panels: Sequence[Panel]
    omitted: Sequence[str]
    tables: Mapping[str, Mapping[str, str]]
    atoms: Sequence[Sequence[str]]

    def html(self) -> str:
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
        )
        return environment.from_string(TEMPLATE).render(vars(self))


TEMPLATE = (
    '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
    + SIGNATURE
    + """
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{{ title }} - daskisdf report</title>
<style>
* { box-sizing: border-box }
body { margin: 0 auto; max-width: 76rem; padding: 2rem 1rem; background: #f5f7fa; color: #1f2933;
       font: 15px/1.45 system-ui, sans-serif; overflow-wrap: anywhere }
h1 { margin: 0; font-size: 1.7rem }
h2, summary { margin: 0 0 .4rem; font-size: 1.05rem; font-weight: 600 }
header p { margin: .2rem 0 0 }
header p, figcaption, dt, th, small, li { color: #52606d }
.grid { display: grid; gap: 1rem; margin: 1rem 0;
        grid-template-columns: repeat(auto-fit, minmax(min(var(--least), 100%), 1fr)) }
.card { margin: 0; padding: 1rem; background: #fff; border: 1px solid #e4e7eb; border-radius: 8px;
        break-inside: avoid }
.warning { margin: 1rem 0; padding: .7rem 1rem; background: #fff3d6;
           border-left: 4px solid #d55e00; border-radius: 4px }
dd { margin: 0; font-size: 1.2rem; font-weight: 600 }
small { font-size: .85rem; font-weight: 400; white-space: nowrap }
img { display: block; width: 100%; max-width: 42rem }
figcaption, dt, li, table { font-size: .88rem }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem .2rem 0; border-top: 1px solid #eef1f4; text-align: left;
         vertical-align: top }
th { font-weight: 400; white-space: nowrap }
details { overflow-x: auto }
details th, details td { text-align: right; white-space: nowrap }
summary { margin: 0; cursor: pointer }
ul { margin: 0; padding-left: 1.2rem }
</style>
</head>
<body>
<header><h1>{{ title }}</h1><p>{{ subtitle }}</p></header>
{% for warning in warnings %}
<p class="warning" role="alert">{{ warning }}</p>
{% endfor %}
<dl class="grid" style="--least: 13rem">
{% for item in headlines %}
<div class="card"><dt>{{ item.label }}</dt>
<dd>{{ item.value }} <small>{{ item.unit }}</small></dd></div>
{% endfor %}
</dl>
<main class="grid" style="--least: 27rem">
{% for panel in panels %}
<figure class="card"><h2>{{ panel.title }}</h2>
<img alt="{{ panel.title }}" src="{{ panel.image }}">
<figcaption>{{ panel.caption }}</figcaption></figure>
{% endfor %}
</main>
{% if omitted %}
<section class="card"><h2>Not shown</h2>
<ul>{% for reason in omitted %}<li>{{ reason }}</li>{% endfor %}</ul></section>
{% endif %}
<div class="grid" style="--least: 20rem; align-items: start">
{% for name, rows in tables.items() if rows %}
<section class="card"><h2>{{ name }}</h2><table>
{% for key, value in rows.items() %}
<tr><th scope="row">{{ key }}</th><td>{{ value }}</td></tr>
{% endfor %}
</table></section>
{% endfor %}
</div>
<details class="card"{{ " open" if atoms | length <= 17 }}>
<summary>Atoms in the last frame</summary><table>
<tr>{% for cell in atoms[0] %}<th scope="col">{{ cell }}</th>{% endfor %}</tr>
{% for row in atoms[1:] %}
<tr>{% for cell in row %}<td>{{ cell }}</td>{% endfor %}</tr>
{% endfor %}
</table></details>
</body>
</html>
"""
)
