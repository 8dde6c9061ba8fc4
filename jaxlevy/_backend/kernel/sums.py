"""Adds to a large array in place, where a reverse pass would fill a new one and add that.

The cotangent of a table is `total + scatter_add(zeros, ...)` at every step, with loops and
branches in between, which would cost the table's size each time. So a sum is taken apart into
links, the ops that add to an array that they are given, and other terms. Then one array is passed
through all the links in turn.
"""

from collections.abc import Sequence

from jaxlevy._backend.kernel.code import INDEX
from jaxlevy._backend.kernel.memory import SMALL
from jaxlevy._backend.kernel.passes import captured, walk
from jaxlevy._backend.kernel.program import Block, Op, Var, constant

# Lanes that add to a larger table share one copy, since clearing and summing theirs would dominate.
_LARGEST_OWN_TABLE = 256
_UPDATES = "scatter-add", "add_slice"


def _uses(block: Block, var: Var) -> int:
    return sum(op.reads.count(var) for op in block.ops) + block.results.count(var)


def _follow(block: Block, var: Var | None) -> int | None:
    """Which of the block's results is `var` plus something, if `var` has no other use."""
    while var is not None and _uses(block, var) == 1:
        if var in block.results:
            return block.results.index(var)
        op = next(op for op in block.ops if var in op.reads)
        if op.name in ("reshape", *_UPDATES) and op.inputs[0] is var:
            var = op.results[0]
        elif op.name == "cond":
            n, *others = {_follow(branch, var) for branch in op.blocks}
            var = None if others or n is None else op.results[n]
        elif var in op.inputs and _only_adds(op, n := op.inputs.index(var)):
            var = op.results[n]
        else:
            break
    return None


def _only_adds(loop: Op, n: int) -> bool:
    """Whether this entry of a loop's carry is added to, and never read."""
    if n >= loop.carried:
        return False
    body, *test = loop.blocks
    return _follow(body, body.params[n]) == n and not any(_uses(t, body.params[n]) for t in test)


def add_in_place(shared: Block, path: Block, summed: Sequence[bool]) -> dict[int, Var]:
    """Rewrites the path's sums. Returns new params for the outputs that it now adds to itself."""
    sums, totals = _Sums(shared, path), {}
    sums.rewrite(path)
    inner = walk(*(block for op in path.ops for block in op.blocks))
    dense = {
        op.inputs[0].size for op in inner if op.name == "add_slice" and op.inputs[1].size > SMALL
    }
    for n, var in enumerate(path.results):
        if summed[n] and var.size > _LARGEST_OWN_TABLE and var.size not in dense:
            totals[n] = Var(var.shape, var.dtype)
            path.params.append(totals[n])
            sums.add_to_result(path, n, totals[n])
    return totals


class _Sums:
    def __init__(self, *blocks: Block):
        self.makers = {var: op for op in walk(*blocks) for var in op.results}

    def rewrite(self, block: Block) -> None:
        for op in block.ops:
            for inner in op.blocks:
                self.rewrite(inner)
            op.reads = op.inputs + captured(*op.blocks) if op.blocks else op.inputs
        for op in block.ops[::-1]:
            if op.name not in ("add", "add_any") or op.results[0].size < 4 or op not in block.ops:
                continue
            [total] = op.results
            if any(var.shape != total.shape for var in op.inputs):
                continue
            links, terms, spent = self._split(block, op.inputs)
            if total.size > SMALL:
                # A plain sum is not put in another order unless that saves work.
                given = any(self.makers.get(var) not in block.ops for var in terms)
                pays = links or len(terms) == 1 or (op.name == "add_any" and given)
            else:
                pays = {self.makers[var].name for var in links} == {"dynamic_update_slice"}
            if pays:
                self._chain(block, op, links, terms, spent)

    def add_to_result(self, block: Block, n: int, total: Var) -> None:
        root = Op("add_any", [total, block.results[n]], [Var(total.shape, total.dtype)])
        block.ops.append(root)
        block.results[n] = root.results[0]
        self._chain(block, root, *self._split(block, root.inputs), total)

    def _is_zero(self, var: Var) -> bool:
        op = self.makers.get(var)
        if op and op.name in ("broadcast_in_dim", "reshape", "convert_element_type"):
            return self._is_zero(op.inputs[0])
        return var.constant is not None and not var.constant.any()

    def _split(self, block: Block, parts: list[Var]) -> tuple[list[Var], list[Var], list[Op]]:
        """The results of links, the other terms, and the ops that only joined them."""
        links, terms, spent, waiting = [], [], [], list(parts)
        while waiting:
            if self._is_zero(var := waiting.pop()):
                continue
            op = self.makers.get(var)
            if op is None or op not in block.ops or _uses(block, var) > 1:
                terms.append(var)
            elif op.name in ("add_any", "reshape") and all(v.size == var.size for v in op.inputs):
                waiting += op.inputs
                spent.append(op)
            elif op.name in _UPDATES or _only_adds(op, op.results.index(var)):
                waiting.append(op.inputs[op.results.index(var)])
                links.append(var)
            else:
                (links if op.name == "cond" or self._is_placed(op) else terms).append(var)
        return links, terms, spent

    def _is_placed(self, op: Op) -> bool:
        """Whether the op puts one array among zeros."""
        if op.name == "pad" and self._is_zero(op.inputs[1]):
            return all(min(ends) >= 0 and not gap for *ends, gap in op.params["padding_config"])
        return op.name == "dynamic_update_slice" and self._is_zero(op.inputs[0])

    def _chain(
        self,
        block: Block,
        root: Op,
        links: list[Var],
        terms: list[Var],
        spent: list[Op],
        base: Var | None = None,
    ) -> None:
        """Replaces the sum `root`, and passes the total through its links."""
        [result] = root.results
        places = {var: n for n, op in enumerate(block.ops) for var in op.results}
        links.sort(key=places.__getitem__)
        terms.sort(key=lambda var: (var is not base, var not in block.params, places.get(var, -1)))

        def insert(before: Op, name: str, inputs: list[Var], made: Var, **params: object) -> Var:
            self.makers[made] = Op(name, inputs, [made], params)
            block.ops.insert(block.ops.index(before), self.makers[made])
            return made

        def shaped(var: Var, like: Var, before: Op) -> Var:
            same = var.shape == like.shape
            return var if same else insert(before, "reshape", [var], Var(like.shape, like.dtype))

        def zeros(like: Var, before: Op) -> Var:
            zero, made = constant(0, like.dtype), Var(like.shape, like.dtype)
            return insert(before, "broadcast_in_dim", [zero], made, broadcast_dimensions=())

        first = self.makers[links[0]] if links else root
        ready = terms and places.get(terms[0], -1) < block.ops.index(first)
        total = terms.pop(0) if ready else zeros(result, first)
        for var in links:
            if total in (op := self.makers[var]).results:
                # Two results of one op cannot follow each other, so the second stays a term.
                self._link(op, op.results.index(var), zeros(var, op))
                terms.append(var)
                continue
            self._link(op, op.results.index(var), shaped(total, var, op))
            total = var
        total = shaped(total, result, root)
        for term in terms:
            inputs = [total, shaped(term, result, root), *[constant(0, INDEX)] * len(result.shape)]
            total = insert(root, "add_slice", inputs, Var(result.shape, result.dtype))
        insert(root, "reshape", [total], result)
        block.ops = [op for op in block.ops if op is not root and op not in spent]

    def _link(self, op: Op, n: int, total: Var) -> None:
        """Makes the op add to `total`."""
        if op.name == "cond":
            for branch in op.blocks:
                self.add_to_result(branch, n, total)
        elif op.name == "pad":
            starts = [constant(low, INDEX) for low, _, _ in op.params["padding_config"]]
            op.name, op.inputs = "add_slice", [total, op.inputs[0], *starts]
        else:
            op.name = "add_slice" if op.name == "dynamic_update_slice" else op.name
            op.inputs[n] = total
        op.reads = op.inputs + captured(*op.blocks)
