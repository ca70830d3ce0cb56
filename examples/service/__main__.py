"""Answer PCA, CX and regression over HTTP, from a topic of JSON rows."""

import argparse
import contextlib

import uvicorn

from examples.service.app import create_app
from examples.service.local import TOPIC, flights_broker
from streamsketch.kafka import Consumer


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.service", description=__doc__)
    parser.add_argument("--host", default="127.0.0.1", help="default: %(default)s")
    parser.add_argument("--port", type=int, default=8000, help="default: %(default)s")
    parser.add_argument("--rate", type=int, default=2000, help="the local broker's rows a second")
    parser.add_argument("--bootstrap", help="your own broker, in place of a local one")
    parser.add_argument("--topic", default=TOPIC, help="with --bootstrap")
    parser.add_argument("--checkpoint", help="with --bootstrap: a folder to resume from")
    arguments = parser.parse_args()
    if not arguments.bootstrap and (arguments.checkpoint or arguments.topic != TOPIC):
        parser.error("--topic and --checkpoint need --bootstrap: the local broker starts afresh")

    with contextlib.ExitStack() as stack:
        address = arguments.bootstrap
        if not address:
            address = stack.enter_context(flights_broker(arguments.rate))
            url = f"http://{arguments.host}:{arguments.port}"
            print(f"Try: curl '{url}/regression?target=arr_delay&feature=dep_delay'", flush=True)
        config = {"bootstrap.servers": address}
        consumer = Consumer(config, arguments.topic, checkpoint=arguments.checkpoint)
        uvicorn.run(create_app(consumer), host=arguments.host, port=arguments.port)


if __name__ == "__main__":
    main()
