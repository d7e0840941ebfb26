"""What a back end is, and the kernel decorator and vector intrinsics that compiled code is written with."""
