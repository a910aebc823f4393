-- A module in a folder beside the application.
local money = { rates = { tax = 20 } }

function money.with_tax(amount)
  return amount + amount * money.rates.tax // 100
end

return money
