"""Drives the real scheduler with a stand-in model that needs no weights."""

import random
from array import array
from collections import defaultdict

import numpy as np

from klpm.engine.options import SchedulerOptions
from klpm.engine.parallel.plan_coding import PlanDecoder, PlanEncoder
from klpm.engine.protocol import Submission
from klpm.engine.scheduling.scheduler import Scheduler
from klpm.engine.scheduling.states import RecurrentStates
from klpm.engine.scheduling.step_plan import row_of_placeholder
from klpm.engine.scheduling.windows import Windows
from klpm.engine.speculation.speculator import Speculator
from klpm.engine.tiers.prefetching import Prefetcher
from klpm.engine.tiers.stored_checkpoints import HybridPrefetcher
from klpm.engine.tiers.transfers import Transfers

STATE_PAGES = 2


def next_token(tokens):
    return hash(tuple(tokens)) % 3


def undisturbed(prompt, max_tokens, stop=()):
    reply = []
    while len(reply) < max_tokens and not (reply and reply[-1] in stop):
        reply.append(next_token([*prompt, *reply]))
    return reply


class StandInDrafter(Speculator):
    """Each drafted token is the model's own with the chance `accuracy`."""

    def __init__(self, accuracy, seed=0, lengths=(0, 1, 3, 9)):
        super().__init__(payoff=None, max_rows=0, vocab_size=3, grammar_of=None)
        self._accuracy, self._lengths, self._random = accuracy, lengths, random.Random(seed)
        self.retired = []

    def propose(self, requests, room):
        drafts = {}
        for row, request in enumerate(requests):
            known, draft = request.tokens[:-1].tolist(), []
            assert min(known) >= 0
            most = min(room, request.max_length - len(request.tokens))
            for _ in range(min(most, self._random.choice(self._lengths))):
                is_wrong = self._random.random() >= self._accuracy
                token = (next_token(known + draft) + is_wrong) % 3
                if token in request.stop_token_ids:
                    break
                draft.append(token)
            if draft:
                drafts[row] = draft
                room -= len(draft)
        return drafts

    def retire(self, request):
        self.retired.append(request.id)

    def clear(self):
        pass


def assert_sharing_is_that_of_the_tables(plan):
    """Neighbours share what it says, and each page is in one unbroken run of them."""
    if len(plan.tables) < 2:
        return
    pages, bounds = plan.pages.tolist(), [*plan.tables.tolist(), len(plan.pages)]
    order, depths = (column.tolist() for column in plan.sharing)
    assert sorted(order) == list(range(len(plan.tables)))
    before, seen = [], set()
    for row, depth in zip(order, depths, strict=True):
        table = pages[bounds[row] : bounds[row + 1]]
        assert table[:depth] == before[:depth] and depth <= len(before)
        assert seen.isdisjoint(table[depth:])
        before = table
        seen.update(table)


class Harness:
    """A slot's "KV" is a digest of the salt and all tokens up to it, so a wrong page shows.

    With `states`, the model is hybrid, and a state is such a digest in each of its pages. With a
    `window`, a slot has a twin in a window page, which is read only within the window.
    """

    def __init__(
        self,
        pages=64,
        budget=64,
        block_size=4,
        overlap=False,
        pacer=None,
        storage=None,
        drafter=None,
        states=0,
        window=0,
        window_pages=0,
        weights=(),
        **options,
    ):
        """`storage` is a `support.storage.Storage`, for tiers below the pool."""
        self.size, self.overlap, self.storage = block_size, overlap, storage
        self.checkpointer, tiers = RecurrentStates(states) if states else None, None
        if storage and states:
            tiers = HybridPrefetcher(storage.start(block_size), self.checkpointer, STATE_PAGES)
        elif storage:
            tiers = Prefetcher(storage.start(block_size))
        options = SchedulerOptions(block_size=block_size, **options)
        extension = Windows(window, window_pages, budget) if window else self.checkpointer
        self.scheduler = Scheduler(
            options, pages, budget, pacer, tiers, drafter, extension, weights
        )
        self._window, self._window_map, self._window_slots = window, defaultdict(int), {}
        self._first_state_page = pages + states
        self.cache = self.scheduler.cache
        self.slots, self.replies, self.cached, self.finished = {}, {}, {}, {}
        self.computed_tokens = 0
        self.is_another_rank = False
        """Then it runs each plan as that comes out of a message from rank 0."""
        self._encoder, self._decoder = PlanEncoder(), PlanDecoder()
        self._in_flight, self._sampled = None, []

    def add(self, prompt, max_tokens=1, stop=(), **fields):
        request_id = len(self.replies)
        self.replies[request_id] = []
        tokens = array("i", prompt).tobytes()
        self.scheduler.add(Submission(request_id, tokens, max_tokens, frozenset(stop), **fields))
        return request_id

    def step(self):
        if self.storage:
            self.storage.work()
        step = self.scheduler.schedule()
        finished = (step, self._run(step.plan(), [r.salt for r in step.requests])) if step else None
        if self.overlap:  # This step stays in flight, and the one before it is committed.
            finished, self._in_flight = self._in_flight, finished
        if finished:
            self._commit(*finished)
        if step.drafts:
            self.commit_in_flight()

    def commit_in_flight(self):
        """As the engine does with overlap, before and after a step with drafts."""
        finished, self._in_flight = self._in_flight, None
        if finished:
            self._commit(*finished)

    def _commit(self, step, token_ids):
        for event in self.scheduler.commit(step, token_ids):
            self.replies[event.request_id].append(event.token_id)
            self.cached[event.request_id] = event.cached_tokens
            if event.finish_reason:
                self.finished[event.request_id] = event.finish_reason

    def drain(self):
        for _ in range(20_000):
            if not (self.scheduler.has_work or (self.storage and self.storage.is_busy)):
                return self.assert_idle()
            self.step()
        raise AssertionError("the scheduler makes no progress")

    def assert_idle(self):
        assert self.cache.available == self.cache.pool.size
        assert not any(node.locks or node.waiters for node in self.cache.tree)
        assert all(len(node.pages) == node.end - node.start for node in self.cache.tree)
        self.scheduler.check()
        if self.storage:
            self.storage.assert_idle()

    def _state_slots(self, state):
        first = self._first_state_page + state * STATE_PAGES
        return [(page, 0) for page in range(first, first + STATE_PAGES)]

    def _read_state(self, state):
        (digest,) = {self.slots[slot] for slot in self._state_slots(state)}
        return digest

    def _write_state(self, state, digest):
        self.slots |= dict.fromkeys(self._state_slots(state), digest)

    def _twin(self, slot):
        return self._window_map[slot[0]], slot[1]

    def _slots_of(self, pages):
        return [(page, i) for page in pages for i in range(self.size)]

    def _move_window_pages(self, plan):
        """Follows the moves of the pages."""
        twins, transfers = self._window_slots, plan.transfers or Transfers()
        copied = [twins.get(self._twin(slot)) for slot in self._slots_of(plan.copy_sources)]
        self._window_map |= zip(plan.mapped_pages, plan.window_pages, strict=True)
        twins |= zip(map(self._twin, self._slots_of(plan.copy_targets)), copied, strict=True)
        for slot in self._slots_of(transfers.restored_pages):
            twins[self._twin(slot)] = self.slots.get(slot)

    def _as_another_rank_gets_it(self, plan):
        received = self._decoder.decode(self._encoder.encode(plan))
        assert received.pages.tolist() == plan.pages.tolist()
        assert received.transfers == plan.transfers
        assert np.array_equal(received.sharing, plan.sharing)
        return received

    def _run(self, plan, salts):
        self.last_counts = plan.counts.tolist()
        assert_sharing_is_that_of_the_tables(plan)
        if self.is_another_rank:
            plan = self._as_another_rank_gets_it(plan)
        ids = (
            token if token >= 0 else self._sampled[row_of_placeholder(token)]
            for token in plan.token_ids.tolist()
        )
        self.computed_tokens += len(plan.token_ids)
        sampled, written, in_windows = [], set(), []
        if plan.transfers:
            saved = self.slots
            if self._window:  # A page whose window page is gone would be stored with junk.
                slots = self._slots_of(plan.transfers.saved_pages)
                saved = {s: self.slots.get(s) for s in slots}
                saved = {
                    s: kv for s, kv in saved.items() if kv == self._window_slots.get(self._twin(s))
                }
            self.storage.save(plan.transfers, saved)
        copies = zip(plan.copy_sources.tolist(), plan.copy_targets.tolist(), strict=True)
        self.slots |= {
            (target, i): self.slots.get((source, i))
            for source, target in copies
            for i in range(self.size)
        }
        for source, target in zip(plan.state_sources, plan.state_targets, strict=True):
            self._write_state(target, self._read_state(source))
        if plan.transfers:
            self.storage.restore(plan.transfers, self.slots)
            self.storage.submit(plan.transfers.disk_orders)
        if self._window:
            self._move_window_pages(plan)
        columns = [a.tolist() for a in (plan.tables, plan.starts, plan.counts, plan.outputs)]
        written_states = [*plan.states.tolist(), *plan.checkpoint_states.tolist()]
        assert len(set(written_states)) == len(written_states)
        checkpoints = dict(zip(plan.checkpoint_rows, plan.checkpoint_states, strict=True))
        rows = iter(range(len(plan.token_ids)))
        sequences = zip(*columns, salts, strict=True)
        for index, (table, start, count, outputs, salt) in enumerate(sequences):
            state = plan.states[index] if self.checkpointer else None
            stored_from = plan.stored_from[index] if len(plan.stored_from) else 0
            slots = [
                (plan.pages[table + i // self.size], i % self.size) for i in range(start + count)
            ]
            tokens = []
            for slot in slots[:start]:
                token, digest = self.slots[slot]
                tokens.append(token)
                assert digest == hash((salt, *tokens))
            if self.checkpointer and start:
                assert self._read_state(state) == hash((salt, *tokens))
            for slot in slots[start:]:
                tokens.append(next(ids))
                digest = hash((salt, *tokens))
                if len(tokens) > stored_from:
                    assert slot not in written
                    written.add(slot)
                    self.slots[slot] = tokens[-1], digest
                assert self.slots[slot] == (tokens[-1], digest)
                if self._window:
                    self._window_slots[self._twin(slot)] = self.slots[slot]
                for target in {state, checkpoints.get(next(rows))} - {None}:
                    self._write_state(target, digest)
            if self._window:
                in_windows += slots[max(0, start + 1 - self._window) :]
            sampled += [next_token(tokens[: len(tokens) - back]) for back in range(outputs)][::-1]
        # Only now, since a layer stores for the whole batch before it reads.
        assert all(self._window_slots.get(self._twin(s)) == self.slots[s] for s in in_windows)
        self._sampled = sampled
        return sampled
