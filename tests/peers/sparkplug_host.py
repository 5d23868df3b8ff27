"""A Sparkplug host application, in pysparkplug. It answers each order with all that it has heard."""

import threading
from typing import Any

import pysparkplug as psp
from talk import answer, questions

orders = questions()
settings = next(orders)
heard: list[dict[str, Any]] = []
is_listening = threading.Event()


def describe(metric: psp.Metric) -> dict[str, Any]:
    return {
        "value": metric.value,
        "type": metric.datatype.name,
        "alias": metric.alias,
        "time": metric.timestamp,
        "historical": metric.is_historical,
    }


def hear(_client: psp.Client, message: psp.Message) -> None:
    if message.topic.group_id == "probe":
        is_listening.set()
        return
    payload = message.payload
    metrics = [payload.bd_seq_metric] if isinstance(payload, psp.NDeath) else getattr(payload, "metrics", [])
    heard.append(
        {
            "kind": message.topic.message_type.name,
            "device": message.topic.device_id,
            "seq": getattr(payload, "seq", None),
            "qos": int(message.qos),
            "metrics": {metric.name: describe(metric) for metric in metrics},
        }
    )


def publish(topic: str, payload: Any, retain: bool = False) -> None:
    message = psp.Message(psp.Topic.from_str(topic), payload, psp.QoS.AT_MOST_ONCE, retain)
    client.publish(message, include_dtypes=True)


def metric_of(fields: dict[str, Any]) -> psp.Metric:
    return psp.Metric(
        timestamp=psp.get_current_timestamp(),
        name=fields.get("name"),
        alias=fields.get("alias"),
        datatype=psp.DataType[fields["type"]],
        value=fields["value"],
    )


client = psp.Client()
for kind in ["NBIRTH", "NDATA", "NDEATH", "DBIRTH", "DDATA", "DDEATH"]:
    device = "/+" if kind.startswith("D") else ""
    client.subscribe(psp.Topic.from_str(f"spBv1.0/+/{kind}/+{device}"), psp.QoS.AT_LEAST_ONCE, hear)
is_connected = threading.Event()
client.connect(settings["host"], port=settings["port"], callback=lambda _client: is_connected.set())
is_connected.wait()
# The broker takes this after the subscriptions, so its echo shows that they are in force.
publish("spBv1.0/probe/NBIRTH/probe", psp.NBirth(timestamp=0, seq=0, metrics=()))
is_listening.wait()
answer("listening")

for order in orders:
    if "metrics" in order:
        command = psp.DCmd if "/DCMD/" in order["topic"] else psp.NCmd
        metrics = tuple(metric_of(fields) for fields in order["metrics"])
        publish(order["topic"], command(psp.get_current_timestamp(), metrics), order.get("retain", False))
    elif "online" in order:
        publish(order["topic"], psp.State(psp.get_current_timestamp(), order["online"]), retain=True)
    answer(list(heard))
