"""Images, speech and transcription, which `meter_sdk_calls = "all"` meters."""

import io
import threading
import wave

import pytest
from temporalio import activity

from stepmeter import ConfigurationError, QuotaExceeded, Settings, Usage, bill_to
from stepmeter.testing import Answer
from tests.integrations.calls import RunsActivity, Work
from tests.integrations.clouds import BY_COST

BY_UNIT = {
    "openai:dall-e-3": {"credits": 4, "per": 1},
    "openai:tts-1": {"credits": 3, "per": 1000},
    "openai:whisper-1": {"credits": 6, "per": 60},
}
everything = pytest.mark.stepmeter(meter_sdk_calls="all")


def silence(seconds):
    with wave.open(content := io.BytesIO(), "wb") as sound:
        sound.setparams((1, 1, 1000, 0, "NONE", ""))
        sound.writeframes(bytes(1000 * seconds))
    return "silence.wav", content.getvalue()


async def use_each(client, stand_in):
    """Three images, 1,100 characters, 30 seconds that the reply states, and 20 that only the file tells."""
    stand_in.script("A cat", "Some sound", "word " * 30, "Plain words")
    images = await client.images.generate(model="dall-e-3", prompt="A cat", n=3)
    speech = await client.audio.speech.create(model="tts-1", voice="alloy", input="a" * 1100)
    heard = await client.audio.transcriptions.create(model="whisper-1", file=silence(29))
    plain = await client.audio.transcriptions.create(
        model="whisper-1", file=silence(20), response_format="text"
    )
    return [len(images.data), speech.content.decode(), len(heard.text.split()), plain]


@pytest.mark.parametrize(
    "credits",
    [
        pytest.param([], marks=pytest.mark.stepmeter(meter_sdk_calls=True), id="only when asked for"),
        pytest.param([1, 1, 1, 1], marks=everything, id="by the call"),
        pytest.param([12, 4, 3, 2], marks=[everything, pytest.mark.stepmeter(models=BY_UNIT)], id="by unit"),
        # The list has no price for DALL-E, $15 for a million characters and $0.006 for a minute.
        pytest.param(
            [1, 16_500, 3000, 2000], marks=[everything, pytest.mark.stepmeter(**BY_COST)], id="by cost"
        ),
    ],
)
async def test_each_kind_is_priced(credits, sdk, stand_in, books):
    with bill_to("acme"):
        assert await use_each(sdk(), stand_in) == [3, "Some sound", 30, "Plain words"]

    assert [entry["credits"] for entry in books.journal()] == credits
    assert [entry["model_type"] for entry in books.journal()] == ["image", "tts", *["speech2text"] * 2][
        : len(credits)
    ]


@everything
@pytest.mark.stepmeter(**BY_COST)
async def test_an_edit_of_an_uploaded_image_is_priced_by_its_tokens(sdk, stand_in, books):
    stand_in.script(Answer("A cat", usage=Usage(10, 1000)))
    with bill_to("acme"):
        sdk(sync=True).images.edit(model="gpt-image-1.5", prompt="A hat", image=("cat.png", b"\x89PNG"))

    # The model's image tokens cost $32 for a million, and its text $5.
    assert [entry["credits"] for entry in books.journal()] == [32_050]


@everything
async def test_an_activitys_retry_pays_for_none_again(sdk, serving, stand_in, books):
    async def work():
        results = await use_each(sdk(), stand_in)
        if activity.info().attempt == 1:
            raise RuntimeError("The first attempt fails after its calls.")
        return results

    assert await (await serving(work)).run(RunsActivity, Work()) == [[3, "Some sound", 30, "Plain words"]]
    assert (len(stand_in.requests), len(books.journal())) == (4, 4)


@everything
@pytest.mark.stepmeter(models=BY_UNIT, enforcement="strict")
async def test_more_units_than_the_credits_cover_are_refused(sdk, stand_in):
    with bill_to("acme", budget=10):
        for call in (
            sdk().images.generate(model="dall-e-3", prompt="A cat", n=3),
            sdk().audio.speech.create(model="tts-1", voice="alloy", input="a" * 4000),
            sdk().audio.transcriptions.create(model="whisper-1", file=silence(110)),
        ):
            with pytest.raises(QuotaExceeded):
                await call

    assert stand_in.requests == []


@everything
@pytest.mark.stepmeter(models=BY_UNIT)
async def test_speech_is_handed_on_as_it_comes_and_is_free_only_if_the_provider_cuts_it(sdk, stand_in, books):
    stand_in.script(
        Answer("Some sound", cut_after_chunks=1), Answer("Some sound", stream_gate=threading.Event())
    )
    speech, asked = sdk().audio.speech.with_streaming_response, {"model": "tts-1", "voice": "alloy"}

    with bill_to("acme"):
        async with speech.create(**asked, input="a" * 4000) as reply:
            with pytest.raises(Exception, match="incomplete chunked read"):
                await reply.read()
        async with speech.create(**asked, input="a" * 1100) as reply:
            assert await anext(reply.iter_bytes()) == b"Some"

    assert [entry["credits"] for entry in books.journal()] == [4]


@everything
async def test_an_upload_goes_whole_on_a_customers_key(sdk, meter, stand_in):
    await meter.organizations.create("acme")
    await meter.credentials("acme").set_key("openai", "sk-their-own-key")
    with bill_to("acme"):
        await sdk().audio.transcriptions.create(model="whisper-1", file=silence(1))

    [request] = stand_in.requests
    assert (request.key, request.body["file"]) == ("sk-their-own-key", silence(1)[1])


def test_the_setting_has_three_values():
    def setting(text):
        return Settings.load(env={}, meter_sdk_calls=text).meter_sdk_calls

    assert [setting(text) for text in ("false", "true", "1", "ALL")] == [False, True, True, "all"]
    with pytest.raises(ConfigurationError, match='true, false or "all"'):
        setting("images")
