"""`GradientClipper` beside other clippers, under AdamW."""
