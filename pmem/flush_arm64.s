#include "textflag.h"

// func flushLines(b []byte)
// It steps by 32 bytes, which no line is shorter than.
TEXT ·flushLines(SB), NOSPLIT, $0-24
	MOVD b_base+0(FP), R0
	MOVD b_len+8(FP), R1
	CBZ  R1, fence
	ADD  R0, R1
	AND  $-32, R0
line:
	DC   CVAP, R0
	ADD  $32, R0
	CMP  R1, R0
	BLO  line
fence:
	DSB  $15 // SY
	RET
