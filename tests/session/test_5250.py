"""What the gateway must not send to a 5250, whose clients freeze on it. The bytes are model-written."""

import pytest

from tests.support.peers import DO, WILL

ASK_TYPE, AGREE, SEND_TYPE = (
    b"\xff\xfd\x27\xff\xfd\x18",
    b"\xff\xfb\x27\xff\xfb\x18",
    b"\xff\xfa\x18\x01\xff\xf0",
)
RECORDS = b"\xff\xfd\x19\xff\xfb\x19\xff\xfd\x00\xff\xfb\x00"
SCREEN = bytes.fromhex("0011 12a0 0000 04 0000 03 0411 0008 0452 00 ffef")
BANNER = b"Keep out.\r\n"


async def negotiate(rig, model):
    """Return the client, the host, and all that the client was sent."""
    client, host = await rig.session()
    await rig.advance(0.6)  # a host that is far away
    await host.send(ASK_TYPE)
    await client.send(AGREE)
    await host.send(SEND_TYPE)
    await client.send(b"\xff\xfa\x18\x00" + model + b"\xff\xf0")
    await host.send(RECORDS)
    await client.send(RECORDS)
    return client, host, await client.heard()


@pytest.mark.parametrize(
    "model", [b"IBM-3179-2", b"IBM-3477-FC", b"IBM-5251-11", b"ibm-5555-c01", b"IBM-3812-1"]
)
async def test_a_5250_gets_no_banner_and_no_will_logout_unless_it_asks(rig_with, mock_clock, model):
    async with rig_with(mock_clock, 'banner = "Keep out."\nidle.timeout = "1m"') as rig:
        client, host, heard = await negotiate(rig, model)
        await host.send(SCREEN)
        await rig.advance(50, step=5)
        assert heard + await client.heard() == ASK_TYPE + SEND_TYPE + RECORDS + SCREEN and rig.seen("warning")
        await client.send(DO)
        assert await client.rest() == WILL


@pytest.mark.parametrize("model", [b"IBM-3278-2", b"XTERM"])
async def test_another_terminal_gets_both(rig_with, mock_clock, model):
    async with rig_with(mock_clock, 'banner = "Keep out."\nidle.timeout = "1m"') as rig:
        client, _, heard = await negotiate(rig, model)
        await rig.advance(50, step=5)
        assert heard == ASK_TYPE + SEND_TYPE + BANNER + RECORDS and await client.heard() == WILL


async def test_a_client_that_names_no_terminal_gets_the_banner_before_any_text(rig_with, mock_clock):
    async with rig_with(mock_clock, 'banner = "Keep out."') as rig:
        client, host = await rig.session()
        await host.send(ASK_TYPE)
        await host.send(b"login: ")
        await client.expect(ASK_TYPE + BANNER + b"login: ")
