#include "textflag.h"

// To move 16 bytes up by a window of 1,024 bits, their two halves are multiplied by x^1056 and x^992, modulo the
// polynomial. The bits of each factor are reversed, as those of the CRC are, and shifted left by one.
DATA  factors<>+0(SB)/8, $0x1e88ef372
DATA  factors<>+8(SB)/8, $0x14a7fe880
GLOBL factors<>(SB), RODATA|NOPTR, $16

// The window is at AX, and is kept in Y0 to Y3. The factors are in Y4.
#define LOAD_WINDOW \
	VBROADCASTI128 factors<>(SB), Y4; \
	VMOVDQU        0(AX), Y0;         \
	VMOVDQU        32(AX), Y1;        \
	VMOVDQU        64(AX), Y2;        \
	VMOVDQU        96(AX), Y3

#define STORE_WINDOW \
	VMOVDQU Y0, 0(AX);  \
	VMOVDQU Y1, 32(AX); \
	VMOVDQU Y2, 64(AX); \
	VMOVDQU Y3, 96(AX); \
	VZEROUPPER

// FOLD moves a quarter of the window up, and adds the 32 bytes at an offset from SI. It leaves those in Y5.
#define FOLD(offset, quarter) \
	VMOVDQU    offset(SI), Y5;              \
	VPCLMULQDQ $0x00, Y4, quarter, Y6;      \
	VPCLMULQDQ $0x11, Y4, quarter, quarter; \
	VPXOR      Y5, Y6, Y6;                  \
	VPXOR      Y6, quarter, quarter

// func fold(w *window, b []byte)
TEXT ·fold(SB), NOSPLIT, $0-32
	MOVQ w+0(FP), AX
	MOVQ b_base+8(FP), SI
	MOVQ b_len+16(FP), CX
	LOAD_WINDOW

next:
	FOLD(0, Y0)
	FOLD(32, Y1)
	FOLD(64, Y2)
	FOLD(96, Y3)
	ADDQ $128, SI
	SUBQ $128, CX
	JGT  next

	STORE_WINDOW
	RET

// func foldAndCopy(w *window, src, dst []byte)
TEXT ·foldAndCopy(SB), NOSPLIT, $0-56
	MOVQ w+0(FP), AX
	MOVQ src_base+8(FP), SI
	MOVQ src_len+16(FP), CX
	MOVQ dst_base+32(FP), DI
	LOAD_WINDOW

next:
	// The processor's own prefetching stops at the end of each page. These are only hints, and cannot fault.
	PREFETCHT0 2048(SI)
	PREFETCHT0 2112(SI)
	FOLD(0, Y0)
	VMOVDQU    Y5, 0(DI)
	FOLD(32, Y1)
	VMOVDQU    Y5, 32(DI)
	FOLD(64, Y2)
	VMOVDQU    Y5, 64(DI)
	FOLD(96, Y3)
	VMOVDQU    Y5, 96(DI)
	ADDQ       $128, SI
	ADDQ       $128, DI
	SUBQ       $128, CX
	JGT        next

	STORE_WINDOW
	RET
