"""Answer PCA, CX and regression over HTTP, from a topic of JSON rows or from growing files."""

import argparse
import contextlib

import uvicorn

import streamsketch as ss
from examples.service.app import create_app


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.service", description=__doc__)
    parser.add_argument("--host", default="127.0.0.1", help="default: %(default)s")
    parser.add_argument("--port", type=int, default=8000, help="default: %(default)s")
    parser.add_argument("--rate", type=int, default=2000, help="the local broker's rows a second")
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--bootstrap", help="your own broker, in place of a local one")
    source.add_argument("--follow", metavar="PATH", help="a folder, log or Delta table, not Kafka")
    parser.add_argument("--topic", help="with --bootstrap")
    parser.add_argument("--interval", type=float, default=5.0, help="with --follow: seconds")
    parser.add_argument("--checkpoint", help="with --bootstrap or --follow: where to resume from")
    arguments = parser.parse_args()
    if arguments.topic and not arguments.bootstrap:
        parser.error("--topic needs --bootstrap")
    if arguments.checkpoint and not (arguments.bootstrap or arguments.follow):
        parser.error("--checkpoint needs --bootstrap or --follow: the local broker starts afresh")

    if arguments.follow:
        follower = ss.Follower(
            arguments.follow, checkpoint=arguments.checkpoint, interval=arguments.interval
        )
        uvicorn.run(create_app(follower), host=arguments.host, port=arguments.port)
    else:
        serve_topic(arguments)


def serve_topic(arguments: argparse.Namespace) -> None:
    # Only these need the kafka extra.
    from examples.service.local import TOPIC, flights_broker
    from streamsketch.kafka import Consumer

    with contextlib.ExitStack() as stack:
        address = arguments.bootstrap
        if not address:
            address = stack.enter_context(flights_broker(arguments.rate))
            url = f"http://{arguments.host}:{arguments.port}"
            print(f"Try: curl '{url}/regression?target=arr_delay&feature=dep_delay'", flush=True)
        config = {"bootstrap.servers": address}
        consumer = Consumer(config, arguments.topic or TOPIC, checkpoint=arguments.checkpoint)
        uvicorn.run(create_app(consumer), host=arguments.host, port=arguments.port)


if __name__ == "__main__":
    main()
