"""The settings for model calls that other people's code makes through the providers' SDKs."""

from stepmeter.settings.fields import Section


class SdkCalls(Section):
    """`Settings` inherits these, so they are at the top level of the file."""

    meter_sdk_calls: bool = False
    refuse_unmetered_calls: bool = False
