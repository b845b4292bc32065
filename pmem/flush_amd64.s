#include "textflag.h"
#include "go_asm.h"

// func cpuid(leaf uint32) (eax, ebx, edx uint32)
TEXT ·cpuid(SB), NOSPLIT, $0-20
	MOVL leaf+0(FP), AX
	XORL CX, CX
	CPUID
	MOVL AX, eax+8(FP)
	MOVL BX, ebx+12(FP)
	MOVL DX, edx+16(FP)
	RET

#define EACH_LINE(label, instruction) \
label:               \
	instruction (AX) \
	ADDQ $64, AX     \
	CMPQ AX, CX      \
	JB   label       \
	JMP  fence

// func flushLines(b []byte, instruction int)
TEXT ·flushLines(SB), NOSPLIT, $0-32
	MOVQ  b_base+0(FP), AX
	MOVQ  b_len+8(FP), CX
	MOVQ  instruction+24(FP), DX
	TESTQ CX, CX
	JZ    fence
	ADDQ  AX, CX
	ANDQ  $-64, AX
	CMPQ  DX, $const_clflushopt
	JE    optimized
	JA    ordered
	EACH_LINE(writeback, CLWB)
	EACH_LINE(optimized, CLFLUSHOPT)
	EACH_LINE(ordered, CLFLUSH)
fence:
	SFENCE
	RET

// func startFlush(b []byte)
TEXT ·startFlush(SB), NOSPLIT, $0-24
	MOVQ b_base+0(FP), AX
	MOVQ b_len+8(FP), CX
	ADDQ AX, CX
	ANDQ $-64, AX
line:
	CLWB (AX)
	ADDQ $64, AX
	CMPQ AX, CX
	JB   line
	RET

// func streamAndFence(dst, src []byte)
// dst is 8-byte aligned, and len(src) a multiple of 8.
TEXT ·streamAndFence(SB), NOSPLIT, $0-48
	MOVQ dst_base+0(FP), DI
	MOVQ src_base+24(FP), SI
	MOVQ src_len+32(FP), CX
next:
	TESTQ $15, DI
	JNZ   word
	CMPQ  CX, $16
	JB    word
pair:
	MOVOU  (SI), X0
	MOVNTO X0, (DI)
	ADDQ   $16, SI
	ADDQ   $16, DI
	SUBQ   $16, CX
	CMPQ   CX, $16
	JAE    pair
word:
	CMPQ    CX, $8
	JB      fence
	MOVQ    (SI), AX
	MOVNTIQ AX, (DI)
	ADDQ    $8, SI
	ADDQ    $8, DI
	SUBQ    $8, CX
	JMP     next
fence:
	SFENCE
	RET
