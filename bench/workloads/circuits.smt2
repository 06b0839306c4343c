; Bit-vector questions whose wide circuits take longer to build than to solve.
(define-sort Word () (_ BitVec 64))
(define-fun mix ((a Word) (b Word)) Word
  (bvadd (bvmul a (bvor b (_ bv1 64))) (bvxor (bvlshr a (_ bv7 64)) b)))
(declare-const a Word)
(declare-const b Word)
(declare-const c Word)
(declare-const d Word)

(push)
(assert (bvult (mix (mix a b) (mix c d)) (mix a d)))
(apply (then simplify bit-blast tseitin-cnf) :print false)
(pop)

(push)
(assert (distinct (mix a b) (mix b c) (mix c d)))
(check-sat)
(pop)
