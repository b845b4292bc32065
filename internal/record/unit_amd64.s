#include "textflag.h"
#include "go_asm.h"

#define WORD3(offset) \
	CRC32Q (4+offset)(SI), AX                \
	CRC32Q (4+offset+const_laneSize)(SI), BX \
	CRC32Q (4+offset+2*const_laneSize)(SI), CX

#define WORDS7(offset) \
	WORD3(offset)    \
	WORD3(offset+8)  \
	WORD3(offset+16) \
	WORD3(offset+24) \
	WORD3(offset+32) \
	WORD3(offset+40) \
	WORD3(offset+48)

// func checksumLanes(seed uint32, b *[UnitBody]byte, shifts *[2]uint64) uint32
TEXT ·checksumLanes(SB), NOSPLIT, $0-28
	MOVL      seed+0(FP), AX
	MOVQ      b+8(FP), SI
	MOVQ      shifts+16(FP), DI
	NOTL      AX
	XORL      BX, BX
	XORL      CX, CX
	CRC32L    (SI), AX
	WORDS7(0)
	WORDS7(56)
	WORDS7(112)
	MOVOU     (DI), X2
	MOVQ      AX, X0
	MOVQ      BX, X1
	PCLMULQDQ $0x00, X2, X0
	PCLMULQDQ $0x10, X2, X1
	PXOR      X1, X0
	MOVQ      X0, DX
	XORL      AX, AX
	CRC32Q    DX, AX
	XORL      CX, AX
	NOTL      AX
	MOVL      AX, ret+24(FP)
	RET
