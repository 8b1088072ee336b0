"""`stepmeter encryption`."""

from stepmeter import terminal
from stepmeter.cli.commands import AsJson, Group, meter
from stepmeter.core.errors import ConfigurationError
from stepmeter.core.text import count

app = Group("Make and rotate the key that encrypts customers' API keys.")


@app.command()
def generate() -> None:
    """Print a new key for STEPMETER_ENCRYPTION_KEYS."""
    from stepmeter.core.encryption import generate_key

    terminal.say(generate_key())


@app.command()
async def rotate(as_json: AsJson = False) -> None:
    """Encrypt every customer's key with the first of STEPMETER_ENCRYPTION_KEYS."""
    with terminal.progress("Encrypting customers' keys"):
        rotation = await meter().rotate_encryption()
    terminal.show_outcome(f"Re-encrypted {count(rotation.rotated_keys, 'key')}.", rotation, as_json)
    if rotation.unreadable_keys:
        raise ConfigurationError(
            f"No encryption key opens {count(rotation.unreadable_keys, 'saved key')}. "
            "Put the old one back at the end of STEPMETER_ENCRYPTION_KEYS, and rotate again."
        )
