"""What is worked out on a flat program before any code is written."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from jaxlevy._backend.kernel.program import Block, Op, Var


def walk(*blocks: Block) -> Iterator[Op]:
    for block in blocks:
        for op in block.ops:
            yield op
            if op.blocks:
                yield from walk(*op.blocks)


def _dependences(op: Op) -> Iterator[tuple[Var, list[Var]]]:
    """Each variable that the op defines, with those that decide its value."""
    if not op.blocks:
        yield from ((result, op.inputs) for result in op.results)
    elif op.name == "cond":
        for n, result in enumerate(op.results):
            yield result, [*op.inputs, *(branch.results[n] for branch in op.blocks)]
    else:
        body, carried = op.blocks[0], op.carried
        test = op.blocks[1].results if op.name == "while" else []
        for n in range(carried):
            yield body.params[n], [op.inputs[n], body.results[n], *test]
            yield op.results[n], [body.params[n]]
        yield from zip(body.params[carried:], ([x] for x in op.inputs[carried:]), strict=True)
        yield from zip(op.results[carried:], ([y] for y in body.results[carried:]), strict=True)


def _reach(starts: Iterable[Var], neighbours: dict[Var, list[Var]]) -> set[Var]:
    found, waiting = set(), list(starts)
    while waiting:
        if (var := waiting.pop()) not in found:
            found.add(var)
            waiting += neighbours.get(var, ())
    return found


def varying(path: Block) -> set[Var]:
    """The variables that may differ between paths that run side by side."""
    followers, made = defaultdict(list), set()
    for op in walk(path):
        # A carry that starts out empty is laid out as the loop needs it, which saves a copy.
        if op.name == "empty" or (op.name == "dynamic_update_slice" and op.inputs[0] in made):
            made.add(op.results[0])
        for n in range(op.carried):
            followers[op.blocks[0].params[n]] += made.intersection(op.inputs[n : n + 1])
        for var, sources in _dependences(op) if op.name != "any_path" else ():
            for source in sources:
                followers[source].append(var)
    return _reach(path.params, followers)


def prune(*blocks: Block) -> None:
    """Drops what the last block's results do not need, carries and stacked outputs too."""
    live = _reach(blocks[-1].results, dict(d for op in walk(*blocks) for d in _dependences(op)))

    def kept(items: list[Var], owners: list[Var]) -> list[Var]:
        return [item for item, owner in zip(items, owners, strict=True) if owner in live]

    def sweep(block: Block) -> None:
        block.ops = [op for op in block.ops if not live.isdisjoint(op.results)]
        for op in block.ops:
            if op.name == "cond":
                for branch in op.blocks:
                    branch.results = kept(branch.results, op.results)
                op.results = kept(op.results, op.results)
            elif op.blocks:
                body, params = op.blocks[0], op.blocks[0].params
                owners = params[: op.carried] + op.results[op.carried :]
                op.inputs, op.results = kept(op.inputs, params), kept(op.results, owners)
                op.carried = len(live.intersection(params[: op.carried]))
                body.results = kept(body.results, owners)
                for inner in op.blocks:
                    inner.params = kept(params, params)
            for inner in op.blocks:
                sweep(inner)
            op.reads = op.inputs + captured(*op.blocks) if op.blocks else op.inputs

    for block in blocks:
        sweep(block)


def captured(*blocks: Block) -> list[Var]:
    """What the blocks read from outside."""
    read = [var for b in blocks for var in (*b.results, *(v for op in b.ops for v in op.reads))]
    own = {var for b in blocks for var in (*b.params, *(v for op in b.ops for v in op.results))}
    return [var for var in dict.fromkeys(read) if var not in own]


def fuse_products(*blocks: Block) -> None:
    """Joins a product to the one sum that uses it. Left to LLVM, this would vary with the lanes."""
    ops = list(walk(*blocks))
    blocks = (*blocks, *(inner for op in ops for inner in op.blocks))
    uses = Counter(var for op in ops for var in op.inputs)
    uses.update(var for block in blocks for var in block.results)
    for block in blocks:
        products, fused = {}, []
        for op in block.ops:
            result = op.results[0]
            if op.name == "mul" and uses[result] == 1 and op.inputs[0].dtype == result.dtype:
                products[result] = op.inputs
            sides = [n for n, var in enumerate(op.inputs) if var in products]
            if sides and op.name in ("add", "add_any", "sub") and result.dtype.kind == "f":
                inputs = [*products[op.inputs[sides[0]]], op.inputs[1 - sides[0]]]
                if op.name == "sub":
                    n = 0 if sides[0] else 2
                    fused.append(Op("neg", [inputs[n]], [Var(inputs[n].shape, result.dtype)]))
                    inputs[n] = fused[-1].results[0]
                op = Op("fmuladd", inputs, op.results)
            fused.append(op)
        block.ops = fused
