"""A Django site whose view makes a metered blocking call. gunicorn serves it under gevent."""

import django
import openai
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.db import connection
from django.http import HttpResponse
from django.urls import path

from stepmeter import Settings, Stepmeter, bill_to

settings.configure(
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["*"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
)
django.setup()
meter = Stepmeter(Settings.load(meter_sdk_calls=True, enforcement="strict"))
client = openai.OpenAI()


def ask(request):
    with bill_to("acme"):
        stream = client.responses.create(model="gpt-6-luna", input="Hello", stream=True)
        text = "".join(event.delta for event in stream if event.type == "response.output_text.delta")
    with connection.cursor() as cursor:
        cursor.execute("SELECT %s", [text])
        return HttpResponse(cursor.fetchone()[0])


urlpatterns = [path("", ask)]
application = get_wsgi_application()
