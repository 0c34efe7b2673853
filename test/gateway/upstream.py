"""The shop's orders on grpcio. Its first argument is the manual's code for the token, and a line of input the gateway's URL."""
import sys
import time
from concurrent import futures

import grpc
import jwt


def answer(identity):
    item = f"{identity['subject']} in {identity['tenantId']}".encode()
    order = bytes([0x1A, len(item)]) + item
    return bytes([0x0A, len(order)]) + order


def verified(context):
    try:
        return manual["caller_of"](context)
    except jwt.PyJWTError:
        context.abort(grpc.StatusCode.UNAUTHENTICATED, "not from the gateway")


def watch(_request, context):
    verified(context)
    while context.is_active():
        yield b"\x08\x01"
        time.sleep(0.05)
    print("cancelled", flush=True)


methods = {
    "GetOrder": grpc.unary_unary_rpc_method_handler(lambda _request, context: answer(verified(context))),
    "WatchOrders": grpc.unary_stream_rpc_method_handler(watch),
}
server = grpc.server(futures.ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("shop.v1.OrderService", methods)])
print(server.add_insecure_port("127.0.0.1:0"), flush=True)
server.start()
manual = {"GATEWAY_URL": sys.stdin.readline().strip()}
exec(sys.argv[1], manual)
print("ready", flush=True)
sys.stdin.read()
