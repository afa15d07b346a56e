"""Both of Microsoft's Python clients, behind one shape: bodies go in and come out as they are on the wire."""

from azure.ai import personalizer as preview
from azure.cognitiveservices import personalizer as stable
from azure.cognitiveservices.personalizer import models
from azure.core.credentials import AzureKeyCredential
from azure.core.exceptions import HttpResponseError
from msrest.authentication import CognitiveServicesCredentials
from msrest.exceptions import HttpOperationError

REFUSALS = (HttpResponseError, HttpOperationError)


class Stable:
    """azure-cognitiveservices-personalizer"""

    def __init__(self, url, key):
        self.client = stable.PersonalizerClient(url, CognitiveServicesCredentials(key))
        self.activate = self.client.events.activate

    def rank(self, body):
        answer = self.client.rank(models.RankRequest.deserialize(body))
        return answer.serialize(keep_readonly=True)

    def reward(self, event_id, value):
        self.client.events.reward(event_id=event_id, value=value)


class Preview:
    """azure-ai-personalizer"""

    def __init__(self, url, key):
        self.client = preview.PersonalizerClient(url, AzureKeyCredential(key))
        self.rank, self.activate = self.client.rank, self.client.activate

    def reward(self, event_id, value):
        self.client.reward(event_id, {"value": value})


def status_and_code(error):
    return error.response.status_code, error.response.json()["error"]["code"]
