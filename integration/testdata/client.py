"""One libnbd connection, driven through standard input.

A request is a line, "connect URI" or "COMMAND OFFSET LENGTH", followed by the data of a write.
The reply is a line with an errno, followed by the data of a successful read.
"""
import errno
import sys

import nbd

requests, replies = sys.stdin.buffer, sys.stdout.buffer
handle = None

for line in requests:
    command, *args = line.decode().split()
    status, data = 0, b""
    try:
        if command == "connect":
            handle = nbd.NBD()
            handle.set_strict_mode(0)  # it is the server's refusals that are under test
            handle.set_uri_allow_local_file(True)  # for tls-certificates
            handle.connect_uri(args[0])
        else:
            offset, length = map(int, args)
            if command == "read":
                data = handle.pread(length, offset)
            elif command == "write":
                handle.pwrite(requests.read(length), offset)
            elif command == "write-fua":
                handle.pwrite(requests.read(length), offset, nbd.CMD_FLAG_FUA)
            elif command == "zero":
                handle.zero(length, offset)
            elif command == "trim":
                handle.trim(length, offset)
            elif command == "flush":
                handle.flush()
            elif command == "disconnect":
                handle.shutdown()
            else:
                sys.exit("unknown command " + command)
    except nbd.Error as error:
        status = error.errnum or errno.ENOTCONN
    replies.write(b"%d\n" % status)
    replies.write(data)
    replies.flush()
