"""gcp-storage-emulator on loopback, with the buckets `lax` and `vaults`.

The emulator ignores `ifGenerationMatch`. In `vaults` it is checked here, as Google's manual has it.
"""

import sys
from http import HTTPStatus

from gcp_storage_emulator import server
from gcp_storage_emulator.exceptions import NotFound
from gcp_storage_emulator.handlers import buckets, objects


def conditional(handler):
    def handle(request, response, storage):
        wanted = request.query.get("ifGenerationMatch")
        if wanted and request.params["bucket_name"] == "vaults":
            data = request.data  # read it, whatever the answer
            try:
                name = request.params.get("object_id") or data["meta"]["name"]
                present = storage.get_file_obj("vaults", name)["generation"]
            except NotFound:
                present = "0"
            if wanted != [present]:
                response.status = HTTPStatus.PRECONDITION_FAILED
                return
        handler(request, response, storage)

    return handle


if __name__ == "__main__":
    for _, handlers in server.HANDLERS:
        for method, handler in handlers.items():
            if handler in (objects.insert, objects.compose, objects.delete):
                handlers[method] = conditional(handler)
    server.server.HTTPServer.request_queue_size = 64
    emulator = server.create_server("127.0.0.1", int(sys.argv[1]), True, "vaults")
    buckets.create_bucket("lax", emulator._storage)
    emulator.run()
