"""The table of mechanisms. To add one, give it a kernel of its own, a stand-in and a row."""

from collections.abc import Callable
from typing import Any, NamedTuple

from echocancel.engine.room import declipper, post_filter
from echocancel.engine.room.alignment import drift, slip
from echocancel.engine.room.delay import envelope_search, estimator, skew_search
from echocancel.engine.room.echo_path import control, known_paths, transparent_mode
from echocancel.engine.room.noise import background, comfort_noise, denoiser
from echocancel.engine.room.subtractor import (
    active_groups,
    long_tail,
    mixer,
    operations,
    path_gain,
    subtractor,
)
from echocancel.engine.room.suppressor import gain_rule, nonlinear_echo, pitch_filter, voice_guard
from echocancel.engine.room.suppressor.call import first_answer, holes
from echocancel.engine.stages import delay_search, echo_state, keypad
from tools.measure.ablate import stand_ins


class Mechanism(NamedTuple):
    name: str
    kernel: Callable[..., Any]
    stand_in: Callable[..., Any]  # what runs in the kernel's place while the mechanism is off
    test: str  # the pytest ID of a test that then fails, in at least one of its cases


_ROOM = "tests/engine/room"

MECHANISMS = (
    Mechanism(
        "declipper",
        declipper.declip,
        stand_ins.nothing,
        f"{_ROOM}/test_declipper.py::test_peaks_that_only_the_loudspeaker_got_are_restored",
    ),
    Mechanism(
        "long tail",
        long_tail.is_too_short,
        stand_ins.never,
        f"{_ROOM}/subtractor/test_long_tail.py::test_an_array_grows_with_its_lead",
    ),
    Mechanism(
        "keys",
        keypad.near_key,
        stand_ins.not_found,
        "tests/engine/stages/test_keypad.py::test_those_keys_keep_their_waveform",
    ),
    Mechanism(
        "phase search",
        delay_search.find_delay,
        stand_ins.not_found,
        f"{_ROOM}/delay/test_estimator.py::test_a_late_echo_is_cancelled_within_a_third_of_a_second",
    ),
    Mechanism(
        "best guess",
        delay_search.best_guess,
        stand_ins.not_found,
        f"{_ROOM}/test_situations.py::test_a_looped_jingle_whose_delay_is_ambiguous",
    ),
    Mechanism(
        "envelope search",
        envelope_search.find_envelope,
        stand_ins.only_early_echo,
        f"{_ROOM}/test_changes.py::test_clocks_far_apart_are_found_within_seconds",
    ),
    Mechanism(
        "early echo",
        envelope_search.find_envelope,
        stand_ins.no_early_echo,
        f"{_ROOM}/test_changes.py::test_a_far_end_long_after_its_echo_is_reported",
    ),
    Mechanism(
        "skew search",
        skew_search.find_skew,
        stand_ins.zero,
        f"{_ROOM}/test_changes.py::test_clocks_far_apart_are_found_within_seconds",
    ),
    Mechanism(
        "drift tracker",
        drift.track_drift,
        stand_ins.unmeasured_drift,
        f"{_ROOM}/test_alignment.py::test_measures_and_corrects_drift",
    ),
    Mechanism(
        "drift compensation in the search",
        estimator.compensate_drift,
        stand_ins.nothing,
        f"{_ROOM}/delay/test_estimator.py::test_a_jump_is_followed_at_once_on_clocks_that_are_far_apart",
    ),
    Mechanism(
        "search range that follows drift",
        estimator.keep_in_range,
        stand_ins.nothing,
        f"{_ROOM}/delay/test_estimator.py"
        "::test_a_jump_is_followed_after_drift_has_carried_the_echo_past_the_longest_delay",
    ),
    Mechanism(
        "recall at a new delay",
        known_paths.recognise_path,
        stand_ins.only_another_path,
        f"{_ROOM}/echo_path/test_known_paths.py::test_the_path_in_use_is_recognised_after_a_long_jump",
    ),
    Mechanism(
        "memory of a second path",
        known_paths.recognise_path,
        stand_ins.only_the_path_in_use,
        f"{_ROOM}/echo_path/test_known_paths.py::test_a_route_that_worked_before_is_picked_up_at_once",
    ),
    Mechanism(
        "relearning",
        control._relearn,
        stand_ins.keep_covariance,
        f"{_ROOM}/echo_path/test_control.py::test_a_new_reflection_late_in_a_settled_rooms_tail_is_learned",
    ),
    Mechanism(
        "second cluster",
        control._add_cluster,
        stand_ins.drop_finding,
        f"{_ROOM}/test_changes.py::test_two_loudspeakers_far_apart_are_both_cancelled",
    ),
    Mechanism(
        "replacing a path",
        control._replace_path,
        control._place_filter,
        f"{_ROOM}/echo_path/test_known_paths.py"
        "::test_a_quieter_route_at_nearly_the_same_delay_is_learned_from_empty_weights",
    ),
    Mechanism(
        "cover of short delays at the start",
        operations.start_filters,
        stand_ins.start_with_no_taps,
        f"{_ROOM}/subtractor/test_subtractor.py::test_a_short_delay_is_cancelled_from_the_first_word",
    ),
    Mechanism(
        "path gain",
        path_gain.track_gain,
        stand_ins.fixed_gain,
        f"{_ROOM}/test_changes.py::test_a_step_in_volume_is_followed_at_once",
    ),
    Mechanism(
        "absorbing the gain",
        operations.absorb_gain,
        stand_ins.nothing,
        f"{_ROOM}/subtractor/test_subtractor.py"
        "::test_a_volume_that_is_turned_from_its_lowest_to_its_highest_is_followed",
    ),
    Mechanism(
        "shadow filter",
        subtractor._adapt,
        stand_ins.empty_shadow,
        f"{_ROOM}/subtractor/test_subtractor.py::test_the_filters_follow_a_room_that_keeps_changing",
    ),
    Mechanism(
        "transfer of weights",
        subtractor._transfer_weights,
        stand_ins.nothing,
        f"{_ROOM}/subtractor/test_subtractor.py"
        "::test_a_moved_laptop_is_cancelled_deeply_again_within_two_seconds",
    ),
    Mechanism(
        "shrinking diverged weights",
        subtractor._shrink_diverged,
        stand_ins.nothing,
        f"{_ROOM}/subtractor/test_subtractor.py"
        "::test_a_voice_over_the_far_ends_hiss_does_not_spoil_its_first_words",
    ),
    Mechanism(
        "microphone as a candidate",
        mixer._around,
        stand_ins.loud_microphone,
        f"{_ROOM}/subtractor/test_mixer.py::test_subtracting_never_makes_an_echo_that_keeps_jumping_louder",
    ),
    Mechanism(
        "growth by neighbours",
        active_groups._expect_from_neighbours,
        stand_ins.nothing,
        f"{_ROOM}/subtractor/test_active_groups.py"
        "::test_the_filter_grows_into_the_tail_of_a_loudspeaker_that_joins_late",
    ),
    Mechanism(
        "clusters from the reference block",
        active_groups._expect_from_reference,
        stand_ins.nothing,
        f"{_ROOM}/test_changes.py"
        "::test_a_second_echo_within_the_first_ones_tail_is_cancelled_in_the_treble_too",
    ),
    Mechanism(
        "transparent filters with no echo",
        transparent_mode.fade,
        stand_ins.always_subtract,
        f"{_ROOM}/test_post_filter.py::test_headset_leaves_the_microphone_alone",
    ),
    Mechanism(
        "transparent suppressor with no echo",
        transparent_mode.fade,
        stand_ins.suppress_with_no_echo,
        f"{_ROOM}/test_post_filter.py::test_headset_leaves_the_microphone_alone",
    ),
    Mechanism(
        "transparent suppressor in silence",
        transparent_mode.fade,
        stand_ins.suppress_in_silence,
        f"{_ROOM}/test_post_filter.py::test_silent_far_end_leaves_the_microphone_alone",
    ),
    Mechanism(
        "suspected echo",
        estimator.suspects_echo,
        stand_ins.never,
        f"{_ROOM}/echo_path/test_transparent_mode.py"
        "::test_an_unplugged_headsets_echo_is_suppressed_before_its_delay_is_sure",
    ),
    Mechanism(
        "gains from the masks",
        gain_rule.gain_for,
        stand_ins.ones,
        f"{_ROOM}/test_post_filter.py::test_a_greetings_first_word_does_not_come_back",
    ),
    Mechanism(
        "voice guard",
        voice_guard._towards_safe,
        stand_ins.first_argument,
        f"{_ROOM}/suppressor/test_voice_guard.py::test_a_voice_in_double_talk_is_not_partly_cancelled",
    ),
    Mechanism(
        "gain release",
        gain_rule._held,
        stand_ins.first_argument,
        f"{_ROOM}/suppressor/test_gain_rule.py::test_a_voice_in_loud_noise_is_not_full_of_holes",
    ),
    Mechanism(
        "pitch filter",
        pitch_filter.filter_hop,
        stand_ins.nothing,
        f"{_ROOM}/suppressor/test_pitch_filter.py::test_the_comb_clears_noise_from_under_a_held_vowel",
    ),
    Mechanism(
        "revision of the earlier frame",
        post_filter._revise_earlier_frame,
        stand_ins.nothing,
        f"{_ROOM}/test_post_filter.py::test_a_key_in_noise_is_kept_from_its_first_sample",
    ),
    Mechanism(
        "comfort noise",
        comfort_noise.add_comfort_noise,
        stand_ins.nothing,
        f"{_ROOM}/noise/test_comfort_noise.py"
        "::test_the_background_keeps_its_level_where_loud_echo_covers_every_band",
    ),
    Mechanism(
        "background lowering",
        background.lower_background,
        stand_ins.zero,
        f"{_ROOM}/test_post_filter.py::test_background_is_as_loud_in_the_far_ends_pauses_as_in_its_turns",
    ),
    Mechanism(
        "denoiser",
        denoiser.find_voice,
        stand_ins.nothing,
        f"{_ROOM}/noise/test_noise_suppression.py::test_removes_noise_and_keeps_the_voice_with_no_far_end",
    ),
    Mechanism(
        "timing of the first answer",
        first_answer.time_answer,
        stand_ins.nothing,
        f"{_ROOM}/suppressor/test_first_answer.py::test_that_first_syllable_also_keeps_its_waveform",
    ),
    Mechanism(
        "notice of holes",
        holes.hole_is_due,
        stand_ins.never,
        f"{_ROOM}/suppressor/test_holes.py"
        "::test_the_echo_of_a_hole_in_the_far_end_is_held_and_a_voice_is_not",
    ),
    Mechanism(
        "onsets in the phase search",
        delay_search._memory,
        stand_ins.steady_memory,
        f"{_ROOM}/test_devices.py::test_an_echo_that_first_comes_late_in_the_call_is_found_at_once",
    ),
    Mechanism(
        "evidence across bursts",
        delay_search._earlier_evidence,
        stand_ins.zero,
        f"{_ROOM}/test_devices.py::test_bursts_that_are_each_too_short_to_find_add_up",
    ),
    Mechanism(
        "gate on a young filter",
        path_gain.gate_gain,
        stand_ins.nothing,
        f"{_ROOM}/test_devices.py::test_echo_that_comes_only_in_bursts_is_removed",
    ),
    Mechanism(
        "slip detector",
        slip.detect_slip,
        stand_ins.zero,
        f"{_ROOM}/test_devices.py::test_a_player_that_leaves_gaps_between_its_chunks_is_followed",
    ),
    Mechanism(
        "looking back to the first delays",
        echo_state.looks_back,
        stand_ins.never,
        f"{_ROOM}/test_devices.py::test_a_step_after_a_long_drift_is_followed",
    ),
    Mechanism(
        "nonlinear echo",
        nonlinear_echo._learn,
        stand_ins.nothing,
        f"{_ROOM}/test_devices.py::test_a_case_that_rattles_with_the_bass_is_learned",
    ),
)
