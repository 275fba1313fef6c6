"""XML as a nested document. A tag that repeats within its parent is a list wherever it stands."""

import re
from typing import Any, NamedTuple
from xml.parsers import expat

from hppjax.core.errors import InputError
from hppjax.readers.tables.limits import check_nesting, check_tags

_SIGN = re.compile(rb"\s*<(?:\?xml|!--|!DOCTYPE|[A-Za-z_][\w.:-]*(?:\s+[\w.:-]+\s*=|\s*>\s*<))")
_PAGE = re.compile(rb"\s*<(?:!doctype )?html", re.IGNORECASE)
_DECLARATION = re.compile(rb"\s*<\?xml[^>]*>")  # its encoding has been undone


class _Element(NamedTuple):
    children: dict[str, list["_Element"]]
    attributes: dict[str, str]
    text: list[str]


def is_xml(text: bytes) -> bool:
    return _SIGN.match(text) is not None and _PAGE.match(text) is None


def read_xml(text: bytes) -> dict[str, Any]:
    """Several documents in a row, as an API's replies are often saved, become a list."""
    check_tags(text.count(b"<"))
    if re.search(rb"<!(?:DOCTYPE|ENTITY)", text):
        raise InputError(
            "This XML declares a document type or entities, which could unfold without end. Take "
            "the declaration out."
        )
    stack, repeated = [_Element({}, {}, [])], set[str]()

    def start(tag: str, attributes: dict[str, str]) -> None:
        check_nesting(len(stack))
        own = {k: v for k, v in attributes.items() if ":" not in k and k != "xmlns"}
        siblings = stack[-1].children.setdefault(name := tag.rpartition(":")[2], [])
        repeated.update([name] * bool(siblings))
        siblings.append(element := _Element({}, own, []))
        stack.append(element)

    parser = expat.ParserCreate("utf-8")
    parser.buffer_text, parser.StartElementHandler = True, start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = lambda data: stack[-1].text.append(data)
    without_declarations = _DECLARATION.sub(lambda found: b"\n" * found[0].count(b"\n"), text)
    try:
        parser.Parse(b"<all>%b</all>" % without_declarations, True)
    except expat.ExpatError as error:
        raise InputError(
            f"line {error.lineno}: not valid XML ({expat.ErrorString(error.code)}). Check that the "
            "download is whole."
        ) from None
    document = _plain(stack[0].children["all"][0], repeated)
    return document if isinstance(document, dict) else {}


def _plain(element: _Element, repeated: set[str]) -> Any:
    children, attributes, text = *element[:2], "".join(element.text).strip()
    if not children and (not attributes or "codingScheme" in attributes):
        return text
    if not children and attributes.keys() == {"v"}:
        return attributes["v"]
    found: dict[str, Any] = attributes | ({"value": text} if text and not children else {})
    for tag, own in children.items():
        values = [_plain(child, repeated) for child in own]
        found[tag] = values if tag in repeated else values[0]
    return found
