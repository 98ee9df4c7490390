"""The rules of the wire, one byte at a time, sharing nothing with the rewriter."""

HIDDEN = {18, 21, 85, 86, 87, 38, 46}


def model(stream):
    """Return what crosses and what the sender is answered, with requests and encryption refused."""
    passed, answers = bytearray(), bytearray()
    place, command = "data", []
    for byte in stream:
        if not command and byte != 255:
            if place != "hidden":
                passed.append(byte)
            continue
        command.append(byte)
        if len(command) == 1 or (len(command) == 2 and 250 <= byte <= 254):
            continue
        whole, command = command, []
        verb, option = whole[1], whole[2] if len(whole) == 3 else None
        if verb == 255:
            passed += b"" if place == "hidden" else b"\xff\xff"
        elif option in HIDDEN:
            passed += b"\xff\xf0" if place == "sub" else b""
            answers += {251: bytes([255, 254, option]), 253: bytes([255, 252, option])}.get(verb, b"")
            place = "hidden" if verb == 250 else "data"
        elif verb == 250 and option == 255:
            passed += b"\xff\xfa"
            place, command = "sub", [255]
        else:
            passed += b"" if (verb, place) == (240, "hidden") else bytes(whole)
            place = "sub" if verb == 250 else "data"
    return bytes(passed), bytes(answers)
