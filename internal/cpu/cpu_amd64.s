#include "textflag.h"

#define EACH_LINE(instruction) \
	ADDQ AX, CX   \
	ANDQ $-64, AX \
line:             \
	instruction   \
	ADDQ $64, AX  \
	CMPQ AX, CX   \
	JB   line     \
	RET

// The assembler does not know PREFETCHW (AX).
#define PREFETCHW_AX BYTE $0x0f; BYTE $0x0d; BYTE $0x08

// func prefetch(p unsafe.Pointer, n int)
TEXT ·prefetch(SB), NOSPLIT, $0-16
	MOVQ p+0(FP), AX
	MOVQ n+8(FP), CX
	EACH_LINE(PREFETCHT0 (AX))

// func prefetch2(a, b unsafe.Pointer)
TEXT ·prefetch2(SB), NOSPLIT, $0-16
	MOVQ       a+0(FP), AX
	MOVQ       b+8(FP), CX
	PREFETCHT0 (AX)
	PREFETCHT0 (CX)
	RET

// func prefetchForWrite(p unsafe.Pointer, n int)
TEXT ·prefetchForWrite(SB), NOSPLIT, $0-16
	MOVQ p+0(FP), AX
	MOVQ n+8(FP), CX
	EACH_LINE(PREFETCHW_AX)

// Choosing here saves the call of a Go function that is too long to inline.
#define AVX2_OR(portable) \
	CMPB ·hasAVX2(SB), $0 \
	JNE  2(PC)            \
	JMP  portable

// AVX2 compares signed numbers only, so both sides have their top bit flipped (Y1).
// A true lane is -1, and subtracting it counts.
#define COUNT(offset) \
	VPXOR    offset(AX), Y1, Y3 \
	VPCMPGTQ Y3, Y0, Y3         \
	VPSUBQ   Y3, Y2, Y2

// func CountBelow(heads *Heads, head uint64) int
TEXT ·CountBelow(SB), NOSPLIT, $0-24
	AVX2_OR(·countBelowPortable(SB))
	MOVQ         heads+0(FP), AX
	VPBROADCASTQ head+8(FP), Y0
	VPCMPEQQ     Y1, Y1, Y1
	VPSLLQ       $63, Y1, Y1
	VPXOR        Y1, Y0, Y0
	VPXOR        Y2, Y2, Y2
	COUNT(0)
	COUNT(32)
	COUNT(64)
	COUNT(96)
	COUNT(128)
	COUNT(160)
	COUNT(192)
	COUNT(224)
	COUNT(256)
	COUNT(288)
	VEXTRACTI128 $1, Y2, X3
	VPADDQ       X3, X2, X2
	VPSHUFD      $0x4e, X2, X3
	VPADDQ       X3, X2, X2
	VMOVQ        X2, AX
	VZEROUPPER
	MOVQ         AX, ret+16(FP)
	RET

#define MASK(offset) \
	VPXOR     offset(AX), Y1, Y3 \
	VPCMPGTD  Y3, Y0, Y3         \
	VMOVMSKPS Y3, CX             \
	SHLL      $8, BX             \
	ORL       CX, BX

// func MaskBelow(marks *Marks, mark uint32) uint32
TEXT ·MaskBelow(SB), NOSPLIT, $0-20
	AVX2_OR(·maskBelowPortable(SB))
	MOVQ         marks+0(FP), AX
	MOVL         mark+8(FP), BX
	VMOVD        BX, X0
	VPBROADCASTD X0, Y0
	VPCMPEQD     Y1, Y1, Y1
	VPSLLD       $31, Y1, Y1
	VPXOR        Y1, Y0, Y0
	MASK(96)
	MASK(64)
	MASK(32)
	MASK(0)
	VZEROUPPER
	MOVL         BX, ret+16(FP)
	RET
