import asyncio
import time
from unittest.mock import Mock

from msgspec import msgpack

from klpm.engine.protocol import EngineStats, Sampling, Submission, TokenEvent, Vocabulary
from klpm.server.ipc.engine_client import EngineClient
from klpm.server.ipc.wire import HEADER, Commands, Update, pack
from klpm.server.options import ServerOptions

STATS = EngineStats(0, 0, 0, 4, 0)


def connected(vocabulary=None, **options):
    client, transport = (
        EngineClient(STATS, ServerOptions(**options), vocabulary),
        Mock(**{"is_closing.return_value": False}),
    )
    client.connection_made(transport)
    return client, transport


def test_requests_that_arrive_together_go_in_one_message():
    async def scenario():
        client, transport = connected()
        submissions = [Submission(id, b"\0\0\0\0", 1) for id in range(3)]
        for submission in submissions:
            client.add([submission], Mock())
        await asyncio.sleep(0)
        ((message,), _), *others = transport.write.call_args_list
        assert msgpack.decode(message[HEADER.size :], type=Commands).add == submissions
        assert not others

    asyncio.run(scenario())


def test_the_vocabulary_goes_only_with_the_first_grammar():
    vocabulary = Vocabulary("{}", [2])

    async def scenario():
        client, transport = connected(lambda: vocabulary)
        for id, grammar in enumerate([None, "a grammar", "another"]):
            client.add([Submission(id, b"", 1, sampling=Sampling(grammar=grammar))], Mock())
            await asyncio.sleep(0)
        messages = [call.args[0][HEADER.size :] for call in transport.write.call_args_list]
        sent = [msgpack.decode(message, type=Commands).vocabulary for message in messages]
        assert sent == [None, vocabulary, None]

    asyncio.run(scenario())


def test_updates_survive_any_cut_and_stop_at_an_abort():
    events = [TokenEvent(0, token, 0) for token in (7, 8)]
    data = b"".join(pack(Update([event, TokenEvent(1, 9, 0)], STATS)) for event in events)

    async def scenario():
        for cut in range(len(data)):
            (client, _), kept, aborted = connected(), Mock(), Mock()
            client.add([Submission(0, b"", 5)], kept)
            client.add([Submission(1, b"", 5)], aborted)
            client.abort(1)
            client.data_received(data[:cut])
            client.data_received(data[cut:])
            assert [call.args[0] for call in kept.on_event.call_args_list] == events
            aborted.on_event.assert_not_called()

    asyncio.run(scenario())


def test_a_late_event_loop_is_not_a_stalled_engine():
    async def scenario():
        client, _ = connected(stall_timeout=0.04)
        watcher = asyncio.create_task(client.watch_progress())
        listener = Mock()
        client.add([Submission(0, b"", 5)], listener)
        await asyncio.sleep(0)
        time.sleep(0.1)  # As if this process were paused, with the engine's answer still unread.
        await asyncio.sleep(0.001)
        client.data_received(pack(Update([TokenEvent(0, 7, 0)], STATS)))
        assert (client.stall, listener.on_event.call_count) == (None, 1)

        while not watcher.done():  # A loop that is always late still notices a real stall.
            time.sleep(0.02)
            await asyncio.sleep(0)
        assert client.stall == "the engine made no progress for 0.04 s"

    asyncio.run(scenario())
