"""The keys of the file as a whole, and of its sections other than buses and devices."""

import re
import string
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal
from urllib.parse import quote, unquote, urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    SecretStr,
    SkipValidation,
    WithJsonSchema,
)

from gateway.config.device_spec import BusSpec, DeviceSpec
from gateway.config.values import (
    Model,
    Name,
    Size,
    Text,
    Timeout,
    keyword,
    listed,
    listening_address,
    number,
    tcp_address,
)
from gateway.plant import TcpAddress

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_MIN_SPOOL = 32_000

Version = Literal["auto", "5", "3.1.1"]
PayloadForm = Literal["full", "compact"]
_Qos = Literal[0, 1]


@dataclass(frozen=True, slots=True)
class BrokerUrl:
    scheme: str
    address: TcpAddress
    path: str = ""
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    #: It may hold a token, so it is never shown.
    query: str = field(default="", repr=False)
    #: Whether the path was given as a lone `/`.
    lone_slash: bool = False

    @property
    def tls(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    @property
    def websocket(self) -> bool:
        return self.scheme in ("ws", "wss")

    @property
    def websocket_target(self) -> str:
        return (self.path or "/mqtt") + (f"?{self.query}" if self.query else "")

    def variants(self) -> list["BrokerUrl"]:
        """The URLs to try, in order. A trailing `/` is ignored, so `ws://host/` is first tried with
        the default path, `/mqtt`, and then with the path `/`."""
        return [self, replace(self, path="/")] if self.websocket and self.lone_slash else [self]

    def __str__(self) -> str:
        return f"{self.scheme}://{self.address}{self.path}"


def _broker_url(value: object) -> BrokerUrl:
    try:
        url = urlsplit(value.strip() if isinstance(value, str) else "")
        address = tcp_address(url.netloc.rpartition("@")[2], _DEFAULT_PORTS[url.scheme])
    except (KeyError, ValueError):
        raise ValueError("must be mqtt://, mqtts://, ws:// or wss://, then host:port") from None
    if "@" in url.path + url.query + url.fragment:
        raise ValueError("a password with '/', '?' or '#' in it goes in the `password` key")
    username, password = (part and unquote(part) for part in (url.username, url.password))
    path = url.path.removesuffix("/")
    query = quote(url.query, safe=string.punctuation)
    return BrokerUrl(url.scheme, address, path, username, password, query, url.path == "/")


def _rate(value: object) -> float:
    if not 0.1 <= (rate := number(value)) <= 1_000_000:
        raise ValueError("must be from 0.1 to 1000000 messages a second")
    return float(rate)


def _protocol_name(text: str) -> str:
    if not (text.isascii() and 0 < len(text) < 256):
        raise ValueError("must be a protocol name such as x-amzn-mqtt-ca")
    return text


def _topic(text: str) -> str:
    text = text.removesuffix("/")
    if not 0 < len(text) <= 512 or re.search(r"[+#]|^\$", text) or not text.isprintable():
        raise ValueError("must be a topic without '+', '#', a leading '$' or control characters")
    return text


def _keepalive(seconds: float) -> float:
    if not 1 <= seconds <= 0xFFFF:
        raise ValueError("must be from 1s to 18h")
    return seconds


def _spool_size(size: int) -> int:
    if size < _MIN_SPOOL:
        raise ValueError(f"must be at least {_MIN_SPOOL // 1000}kB")
    return size


def _listen(value: object) -> TcpAddress:
    return listening_address(value, 8080)


Topic = Annotated[Text, AfterValidator(_topic)]
_Url = Annotated[BrokerUrl, PlainValidator(_broker_url), WithJsonSchema({"type": "string"})]
_Rate = Annotated[float, PlainValidator(_rate), WithJsonSchema({"type": "number"})]


class GatewaySettings(Model):
    id: Name | None = Field(None, description="Names the topics, so is stable and unique.")
    state_dir: Text | None = Field(
        None,
        description="Holds the spool. Default: $STATE_DIRECTORY, else the user's state folder.",
    )
    command_timeout: Timeout = Field(10.0, description="How long a command may wait for its bus.")


class TlsSettings(Model):
    ca_file: Text | None = Field(None, description="Default: the system's certificate authorities.")
    cert_file: Text | None = Field(None, description="The client's certificate.")
    key_file: Text | None = Field(None, description="Its private key, without a passphrase.")
    verify: bool = Field(True, description="Off accepts any broker, an impostor included.")
    alpn: Annotated[
        list[Annotated[Text, AfterValidator(_protocol_name)]], BeforeValidator(listed)
    ] = Field([], description="Protocol names, as AWS needs on port 443.")


class MqttSettings(Model):
    urls: Annotated[list[_Url], Field(min_length=1), BeforeValidator(listed)] = Field(
        default_factory=lambda: [_broker_url("mqtt://localhost")],
        alias="url",
        description="mqtt://, mqtts://, ws:// or wss://, or a list to try in order. "
        "Default: mqtt://localhost:1883.",
    )
    username: Text | None = Field(None, description="The user name at the broker.")
    password: SecretStr | None = Field(None, description="Best given as ${NAME}.")
    password_file: Text | None = Field(None, description="A file that holds the password.")
    tls: TlsSettings | None = Field(None, description="For mqtts:// and wss://.")
    base_topic: Topic | None = Field(None, description="Default: tagbridge/<id>.")
    client_id: Topic | None = Field(None, description="Default: tagbridge-<id>.")
    qos: Annotated[_Qos, keyword(_Qos)] = Field(1, description="0 gives up store and forward.")
    version: Annotated[
        Version, keyword(Version), WithJsonSchema({"enum": ["auto", 5, "5", "3.1.1"]})
    ] = Field("auto", description="auto tries 5, then 3.1.1.")
    keepalive: Annotated[Timeout, AfterValidator(_keepalive)] = Field(
        15.0, description="A silent broker is noticed within twice this."
    )
    tag_topics: bool = Field(False, description="Also keep each tag on a retained topic.")
    payload: Annotated[PayloadForm, keyword(PayloadForm)] = Field(
        "full", description="compact has bare values, and a quality only where it is not good."
    )
    max_rate: _Rate | None = Field(None, description="Messages a second on each connection.")
    retain: bool = Field(True, description="Off retains nothing, the will included.")
    commands: bool = Field(True, description="Off subscribes to no command topic.")

    def login(self, url: BrokerUrl) -> tuple[str | None, str | None]:
        """The user name and password for one broker. The keys take precedence over the URL."""
        password = self.password.get_secret_value() if self.password else url.password
        return self.username or url.username, password or None


class SpoolSettings(Model):
    enabled: bool = Field(True, description="Off holds undelivered data in memory only.")
    max_size: Annotated[Size, AfterValidator(_spool_size)] = Field(
        256_000_000, description="Beyond this, the oldest data goes."
    )


class WebSettings(Model):
    listen: Annotated[
        TcpAddress, PlainValidator(_listen), WithJsonSchema({"type": ["string", "integer"]})
    ] = Field(default_factory=lambda: _listen(8080), description="Default: 127.0.0.1:8080.")


class HomeAssistantSettings(Model):
    prefix: Topic = Field("homeassistant", description="Home Assistant's discovery prefix.")


class SparkplugSettings(Model):
    group: Name = Field(description="The group id. The edge node id is the gateway's id.")
    primary_host: Name | None = Field(None, description="Births wait until this host is online.")


class ConfigFile(Model):
    """A tagbridge configuration."""

    # The loader validates each section by itself, so that an error in one hides none in another.
    gateway: SkipValidation[GatewaySettings | None] = Field(None, description="This gateway.")
    mqtt: SkipValidation[MqttSettings | None] = Field(None, description="The broker.")
    spool: SkipValidation[SpoolSettings | None] = Field(None, description="Store and forward.")
    web: SkipValidation[WebSettings | None] = Field(None, description="The status page.")
    home_assistant: SkipValidation[HomeAssistantSettings | None] = Field(
        None, description="Home Assistant discovery."
    )
    sparkplug: SkipValidation[SparkplugSettings | None] = Field(
        None, description="A Sparkplug B edge node."
    )
    buses: dict[str, SkipValidation[BusSpec]] = Field(description="Serial lines and TCP links.")
    devices: dict[str, SkipValidation[DeviceSpec]] = Field(description="What is on the buses.")
    definitions: Any = Field(None, description="Room for YAML anchors; otherwise ignored.")
