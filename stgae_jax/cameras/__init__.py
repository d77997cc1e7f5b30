"""Hands in space from several cameras: `sj.triangulate` and `stgae triangulate`.

`studio` does the work for both. It has `setting_up` make a `Rig`, and `checks` refuse a bad one.
The steps come in this order:

1. `views` turns each video or file into a `View`: the hands that one camera saw.
2. `calibration` reads the cameras from a file, if there is one, and matches them to the views.
3. `timing` finds when each camera started, to about a frame.
4. `self_calibration` finds the cameras from the hands, if there is no file.
5. `matching` decides which hand in one view is which in another.
6. `adjustment` refines the times, and any cameras that the hands gave.
7. `triangulation` finds each joint from its rays, and `one_view` those that have only one.

C counts cameras, T frames, and H the hands in a view. While they work, the steps measure lengths
in the millimetres of a standard hand, so that no limit depends on a unit or on a person's size.
"""
