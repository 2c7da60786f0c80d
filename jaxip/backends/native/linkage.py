"""Cut a module in two, so that its cold functions take LLVM's short way to machine code."""

import re

DEFINITION = re.compile(r"define (internal )?([^@\n]*@([\w.]+)\(.*\)).* \{\n")
DECLARATION = re.compile("declare .*")
CALLEE = re.compile(r"@([\w.]+)\(")
COLD, END = " optnone ", "\n}"


def split(text: str) -> tuple[str, str]:
    """A module without the functions that are marked `optnone`, and one with only those."""
    heads = list(DEFINITION.finditer(text))
    bodies = {head: text[head.start() : text.index(END, head.end()) + len(END)] for head in heads}
    cold = [_shared(body) for head, body in bodies.items() if COLD in head[0]]
    called, hot, done = set(CALLEE.findall("\n".join(cold))), list[str](), 0
    for head, body in bodies.items():
        if head[3] in called:
            declaration, is_cold = f"declare hidden {head[2]}", COLD in head[0]
            hot += text[done : head.start()], declaration if is_cold else _shared(body)
            cold += [] if is_cold else [declaration]
            done = head.start() + len(body)
    return "".join([*hot, text[done:]]), "\n".join(cold and cold + DECLARATION.findall(text))


def _shared(definition: str) -> str:
    return definition.replace("define internal ", "define hidden ", 1)
