"""`scfe serve`: the HTTP side of the UM-Bridge model."""

import argparse
import asyncio
import ipaddress
import json
import signal
import traceback

from mpi4py import MPI

from scfe_dolfinx.cli import folder, outcome
from scfe_dolfinx.cli.terminal import say, warn
from scfe_dolfinx.cli.umbridge_model import NAME, ForwardModel, ProtocolError
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.installation import InstallationError
from scfe_dolfinx.parallel import numerical_work

try:
    from aiohttp import web
except ImportError:
    raise InstallationError(
        'scfe serve needs aiohttp; install it with pip install ".[serve]" in the clone'
    ) from None

# Twenty times what two vectors take, with the most parameters that a problem may have.
MAX_BODY = 2**20
_LAST_PORT = 65535
_SHUTDOWN_SECONDS = 1.0  # Open requests get this long to finish when the server ends.


def main(args: argparse.Namespace) -> int:
    """Answer requests until Ctrl-C or SIGTERM."""
    if MPI.COMM_WORLD.size > 1:
        raise InputError("serve: one process answers all clients; start it without mpirun")
    if not 0 <= args.port <= _LAST_PORT:
        raise InputError(f"--port: found {args.port}; give a port from 0 to {_LAST_PORT}")
    solution = folder.open_solution(args.folder)
    if not solution.quantities:
        raise InputError(f"{args.folder}: it has no quantities to serve; add one, and run again")
    outcome.caution(solution)
    say(f"Input:  {', '.join(solution.parameters)}")
    say(f"Output: {', '.join(solution.quantities)}")
    with numerical_work(MPI.COMM_SELF):
        asyncio.run(_serve(ForwardModel(solution), args.host, args.port))
    return 0


def exposure(addresses: list[str]) -> str | None:
    """A warning, if other machines can reach one of these addresses."""
    if all(ipaddress.ip_address(address).is_loopback for address in addresses):
        return None
    return (
        "the server has no authentication, so anyone who can reach this machine can use the "
        "result; leave --host out to keep it to this machine"
    )


async def _serve(model: ForwardModel, host: str, port: int) -> None:
    async def handle(request: web.Request) -> web.Response:
        return await _response(model, request)

    application, ended = web.Application(client_max_size=MAX_BODY), asyncio.Event()
    application.router.add_route("*", "/{route:.*}", handle)
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, ended.set)
    runner = web.AppRunner(application, shutdown_timeout=_SHUTDOWN_SECONDS, auto_decompress=False)
    await runner.setup()
    try:
        await _listen(runner, host, port)
        await ended.wait()
    finally:
        await runner.cleanup()


async def _listen(runner: web.AppRunner, host: str, port: int) -> None:
    if not host.strip():  # To the socket library that would mean every interface.
        raise InputError("--host: it is empty; give an address, such as 127.0.0.1")
    try:
        await web.TCPSite(runner, host, port).start()
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot listen on {host}, port {port} ({cause}); give another --port or --host"
        ) from None
    if sentence := exposure([address[0] for address in runner.addresses]):
        warn(sentence)
    for address, bound, *_ in runner.addresses:
        shown = f"[{address}]" if ":" in address else address
        say(f"Serving the UM-Bridge model {NAME} at http://{shown}:{bound}; Ctrl-C ends it.")


async def _response(model: ForwardModel, request: web.Request) -> web.Response:
    try:
        route = f"{request.method} /{request.path.lstrip('/')}"
        return web.json_response(model.answer(route, await _body(request)))
    except ProtocolError as error:
        failure = error
    except ConnectionError:
        failure = ProtocolError("InvalidInput", "the request broke off")
    except Exception as error:
        warn(traceback.format_exc().rstrip())
        failure = ProtocolError("InvalidOutput", f"the model failed: {error}", 500)
    content = {"error": {"type": failure.kind, "message": str(failure)}}
    return web.json_response(content, status=failure.status)


async def _body(request: web.Request) -> object:
    too_large = ProtocolError(
        "InvalidInput", f"the body is past the limit of {MAX_BODY:,} bytes", 413
    )
    if (request.content_length or 0) > MAX_BODY:
        raise too_large
    try:
        return json.loads(await request.read() or b"{}")
    except web.HTTPRequestEntityTooLarge:
        raise too_large from None
    except (ValueError, RecursionError) as error:
        raise ProtocolError("InvalidInput", f"the body is not valid JSON: {error}") from None
