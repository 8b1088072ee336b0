import pytest

from stepmeter import Settings, Stepmeter

pytestmark = pytest.mark.usefixtures("acme")

KEY = "sk-customer-Zq81Lm40Xw27Rt"


async def masked(meter):
    return [each.masked_key for each in await meter.credentials("acme").list()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
async def test_a_key_is_read_from_standard_input_and_shown_masked(cli, meter, encoding):
    shown = await cli.text("keys", "set", "acme", "OpenAI", stdin=f"{KEY}\r\n".encode(encoding))
    assert "openai ****27Rt - - - in use" in shown
    assert await masked(meter) == ["****27Rt"]


async def test_a_key_is_asked_for_on_a_terminal_and_not_echoed(cli, spawn, meter):
    process = spawn("keys", "set", "acme", "openai", "--no-check", terminal=True)
    await process.says("API key:")
    process.type(f"{KEY}\n")
    assert await process.status() == 0
    assert KEY[:-4] not in process.output
    assert await masked(meter) == ["****27Rt"]


@pytest.mark.parametrize(
    "arguments", [("openai", KEY), (KEY,), ("openai", f"--key={KEY}"), ("openai", "--key", KEY)]
)
async def test_a_key_given_as_an_argument_is_refused_and_not_repeated(cli, meter, arguments):
    outcome = await cli.run("keys", "set", "acme", *arguments, stdin=KEY.encode())
    assert outcome.status != 0
    assert "Zq81" not in outcome.out + outcome.err
    assert await masked(meter) == []


async def test_a_rejected_key_is_saved_only_unchecked(cli, meter, stand_in):
    stand_in.reject_key(KEY)
    error = await cli.error("keys", "set", "acme", "openai", stdin=KEY.encode())
    assert "not saved" in error
    assert "27Rt" not in error
    assert await masked(meter) == []
    assert "empty" in await cli.error("keys", "set", "acme", "openai")
    await cli.text("keys", "set", "acme", "openai", "--no-check", stdin=KEY.encode())
    assert await masked(meter) == ["****27Rt"]


async def test_a_pooled_key_is_set_aside_and_removed(cli):
    slot = ("acme", "openai", "--pool-name", "east")
    saved = await cli.json("keys", "set", *slot, "--weight", 3, stdin=KEY.encode())
    assert (saved["credential_source"], saved["weight"]) == ("LOAD_BALANCED", 3)
    assert "east 3 not preferred" in await cli.text("keys", "prefer", "acme", "openai", "system")
    assert "no such key" in await cli.error("keys", "remove", "acme", "openai")
    await cli.text("keys", "remove", *slot)
    assert await cli.json("keys", "list", "acme") == []


async def test_after_a_rotation_the_old_encryption_key_is_not_needed(cli, meter, stepmeter_env, monkeypatch):
    await meter.credentials("acme").set_key("openai", KEY, check=False)
    old, new = stepmeter_env["STEPMETER_ENCRYPTION_KEYS"], await cli.text("encryption", "generate")

    monkeypatch.setenv("STEPMETER_ENCRYPTION_KEYS", new)
    assert "No encryption key opens 1 saved key" in await cli.error("encryption", "rotate")
    assert (await cli.run("doctor", "--only", "keys")).status == 1

    monkeypatch.setenv("STEPMETER_ENCRYPTION_KEYS", f"{new},{old}")
    assert "Run `stepmeter encryption rotate`" in await cli.text("doctor", "--only", "keys")
    assert await cli.text("encryption", "rotate") == "Re-encrypted 1 key."
    assert await cli.json("encryption", "rotate") == {"rotated_keys": 0, "unreadable_keys": 0}
    async with Stepmeter(Settings.load(env=stepmeter_env | {"STEPMETER_ENCRYPTION_KEYS": new})) as later:
        assert await masked(later) == ["****27Rt"]
