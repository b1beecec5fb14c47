"""The reader of a spool file, against whatever a crash or a bad disk can leave."""

import io
from itertools import accumulate

from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.inbound.spool_file import SpoolFile, frame

CONTENTS = st.lists(st.binary(min_size=1, max_size=40), min_size=1, max_size=6)
STEPS = st.sampled_from([1, 50, 1 << 20])
HEAD = frame(b"x")[:-1]
quick = settings(max_examples=60)


def read_all(data, step=1 << 20):
    """What it holds. Every byte must be accounted for, as part of a frame or as damage."""
    file, found, offset, damaged = SpoolFile(io.BytesIO(data), None), [], 0, 0
    while offset < file.size:
        contents, following, lost = file.read(offset, step)
        assert following > offset
        found, offset, damaged = found + contents, following, damaged + lost
    assert damaged + sum(len(frame(content)) for content in found) == len(data)
    return found


@quick
@given(CONTENTS, st.integers(0, 340), STEPS)
def test_a_cut_loses_only_the_frames_that_it_reaches(contents, cut, step):
    frames = [frame(content) for content in contents]
    whole = sum(end <= cut for end in accumulate(map(len, frames)))
    assert read_all(b"".join(frames)[:cut], step) == contents[:whole]


@quick
@given(CONTENTS, st.integers(0, 5), st.integers(0, 55), st.integers(1, 255), STEPS)
def test_a_changed_byte_loses_only_its_own_frame(contents, which, at, change, step):
    frames, which = [bytearray(frame(content)) for content in contents], which % len(contents)
    frames[which][at % len(frames[which])] ^= change
    assert read_all(b"".join(frames), step) == contents[:which] + contents[which + 1 :]


@quick
@given(CONTENTS, st.binary(max_size=30) | st.sampled_from([HEAD[:5], HEAD[:8], HEAD[:12], bytes(4096)]), STEPS)
def test_rubbish_between_frames_hides_none(contents, rubbish, step):
    assert read_all(rubbish + rubbish.join(map(frame, contents)) + rubbish, step) == contents


def test_a_frame_is_found_wherever_a_long_hole_ends():
    for hole in range((1 << 16) - 10, (1 << 16) + 10):
        assert read_all(bytes(hole) + frame(b"after")) == [b"after"]


def test_a_file_is_adopted_only_once_its_owner_is_gone(tmp_path):
    owned = SpoolFile.create(tmp_path / "tidied-away")
    owned.append(frame(b"kept"))
    assert SpoolFile.adopt(owned.path) is None
    owned.close()
    adopted = SpoolFile.adopt(owned.path)
    assert (list(adopted.contents()), SpoolFile.adopt(owned.path)) == ([b"kept"], None)
    adopted.close(remove=True)
    assert SpoolFile.adopt(owned.path) is None
